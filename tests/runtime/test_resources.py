import psutil

from hpc_kle.runtime.resources import available_memory, cgroup_room


def write(folder, **files):
    folder.mkdir(parents=True)
    for name, text in files.items():
        (folder / f"memory.{name}").write_text(f"{text}\n")


def test_a_limit_on_an_ancestor_counts_and_file_cache_does_not(tmp_path):
    write(tmp_path / "job", max=1000, current=700, stat="anon 400\nactive_file 100\ninactive_file 200")
    write(tmp_path / "job/step", max="max", current=50, stat="anon 50")
    (tmp_path / "listing").write_text("0::/job/step\n")
    assert cgroup_room(tmp_path / "listing", tmp_path) == [600]


def test_version_1_groups_are_read(tmp_path):
    write(tmp_path / "memory/job", limit_in_bytes=900, usage_in_bytes=500, stat="total_inactive_file 30")
    (tmp_path / "listing").write_text("5:cpu:/other\n4:memory:/job\n")
    assert cgroup_room(tmp_path / "listing", tmp_path) == [430]


def test_slurms_limit_counts(monkeypatch):
    used = psutil.Process().memory_info().rss // 2**20
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", str(used // 2 + 100))
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert 190 < available_memory() / 2**20 <= 202
