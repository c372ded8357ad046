"""A store's records as a table: text for the terminal, rows for pandas, JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from hpc_kle.batch.store.records import Record
from hpc_kle.batch.text import all_keys, cell, details, headline, shared_keys, text_table, varying_keys

_SOLVE = ("n_modes", "captured_energy", "seconds", "route")
_OWN_COLUMNS = ("id", "state", "current", *_SOLVE, "warning", "error")


def case_table(records: Sequence[Record], limit: int | None = None) -> str:
    """The keys that the cases share, a table of the others with the results, and the errors."""
    params = [record.params for record in records]
    shown = records[:limit]
    keys = varying_keys(params)
    found = _result_columns(shown, [*keys, *(params[0] if params else ())])
    rows = []
    for r in shown:
        solve = [r.n_modes, f"{r.captured_energy:.4f}", f"{r.seconds:.3f}"] if r.state == "done" else [""] * 3
        state = r.state if r.current else "done (earlier job)"
        rows.append([r.id, state, *map(r.params.get, keys), *solve, *map(r.results.get, found)])
    header = ["id", "state", *keys, "n_modes", "captured_energy", "seconds", *found.values()]
    table = text_table(header, rows, more=len(records) - len(shown))
    failures = [record for record in records if record.error][:limit]
    errors = [f"{record.id}: {headline(record.error)}" for record in failures]
    traced = next((record for record in failures if details(record.error)), None)
    if traced:
        errors.append(f"The traceback of {traced.id} (`status --json` has each):\n{details(traced.error)}")
    return "\n".join(filter(None, [shared_keys(params, keys), table, *errors]))


def flat_rows(records: Sequence[Record]) -> list[dict[str, Any]]:
    """One dict for each case, all with the same keys. Lists become tuples, which pandas can group by."""
    keys = all_keys([record.params for record in records])
    found = _result_columns(records, keys).items()
    return [
        _row(r, {key: _tuples(r.params.get(key)) for key in keys}, {c: r.results.get(n) for n, c in found})
        for r in records
    ]


def as_json(records: Sequence[Record], summary: Mapping[str, Any]) -> str:
    """`summary` and the cases, as strict JSON."""
    rows = [_row(r, {"params": _finite(r.params)}, {"results": _finite(r.results)}) for r in records]
    return json.dumps({**summary, "cases": rows})


def as_csv(records: Sequence[Record]) -> str:
    """The flat rows as CSV."""
    rows = flat_rows(records)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_csv_cell, rows[0] if rows else _OWN_COLUMNS))
    writer.writerows(map(_csv_cell, row.values()) for row in rows)
    return text.getvalue()


def _row(record: Record, params: Mapping[str, Any], results: Mapping[str, Any]) -> dict[str, Any]:
    solve = {name: getattr(record, name) if record.state == "done" else None for name in _SOLVE}
    head = {"id": record.id, "state": record.state, "current": record.current}
    return {**head, **params, **solve, **results, "warning": record.warning, "error": record.error}


def _result_columns(records: Sequence[Record], keys: Sequence[str]) -> dict[str, str]:
    """The column for each name that an analysis returned. A name that is taken gets a prefix."""
    names = all_keys([record.results for record in records])
    reserved = {*_OWN_COLUMNS, *keys}
    columns = {name: name for name in names}
    for name in (name for name in names if name in reserved):
        column = f"results.{name}"
        while column in columns.values():
            column = f"results.{column}"
        columns[name] = column
    return columns


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _finite(value: Any) -> Any:
    """JSON has no infinity, which ν may be, nor NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _csv_cell(value: Any) -> Any:
    if isinstance(value, tuple):
        return json.dumps(value)
    if isinstance(value, str):  # a spreadsheet would run text that looks like a formula
        return f"'{cell(value)}" if cell(value).lstrip().startswith(("=", "+", "-", "@")) else cell(value)
    return value
