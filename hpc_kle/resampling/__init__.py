"""Moving fields from one set of cells to another.

`resample` puts fields on points or on other cells, and `overlaps` measures the volumes that two sets of cells
share. `map_box` finds the box of equal cells that stands for a model's cells on the map.
"""
