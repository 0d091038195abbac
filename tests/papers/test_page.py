import pytest

from examples.papers.page import Page, resumable


@pytest.mark.parametrize(
    ("has_folder", "quick", "expected"),
    [(True, False, [1, 2]), (False, False, [1, 2, 1]), (True, True, [1, 2, 1])],
)
def test_only_a_full_run_with_a_folder_is_kept(has_folder, quick, expected, tmp_path, monkeypatch):
    monkeypatch.delenv("MFKIT_RUNS", raising=False)
    if has_folder:
        monkeypatch.setenv("MFKIT_RUNS", str(tmp_path))
    computed = []

    @resumable
    def run(page, seed):
        computed.append(seed)
        return 10 * seed

    assert [run(Page("relu", quick), seed) for seed in (1, 2, 1)] == [10, 20, 10]
    assert computed == expected
