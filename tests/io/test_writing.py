"""A file is written whole or not at all."""

import errno
import os
import stat

import pytest

from ssinference import DataError
from ssinference.cli import main
from ssinference.io.writing import written_whole

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "sheet.csv"
    path.write_text("old")
    return path


def write(path, failure=None):
    with written_whole(path) as draft:
        draft.write_text("new")
        if failure:
            raise failure


def test_the_old_file_stands_until_the_new_one_is_whole(old):
    with written_whole(old) as draft:
        draft.write_text("new")
        assert old.read_text() == "old"
    assert old.read_text() == "new"
    assert os.listdir(old.parent) == [old.name]


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_failure_leaves_the_old_file_and_no_draft(old, failure):
    with pytest.raises(type(failure)):
        write(old, failure)
    assert old.read_text() == "old"
    assert os.listdir(old.parent) == [old.name]


def test_an_error_names_the_file_and_not_the_draft(tmp_path):
    with pytest.raises(FileNotFoundError, match="sheet.csv"):
        write(tmp_path / "absent" / "sheet.csv")


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(DataError, match="not a regular file"):
        write(tmp_path)


@posix_only
def test_permissions_are_kept(old):
    old.chmod(0o640)
    write(old)
    assert stat.S_IMODE(old.stat().st_mode) == 0o640


@posix_only
def test_a_link_is_written_through(old):
    link = old.with_name("link.csv")
    link.symlink_to(old)
    write(link)
    assert link.is_symlink() and old.read_text() == "new"


@posix_only
@pytest.mark.parametrize("name", ["plot.pdf", "plot.png", "plot.svg"])
def test_a_plot_on_a_full_disk_gives_one_line(name, rows, own_folder, capsys):
    import resource

    pytest.importorskip("matplotlib.pyplot")
    rows.to_csv("rows.csv", index=False)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, usual[1]))
    try:
        status = main(["mean", "y ~ 1", "rows.csv", "--plot", name])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert status == 2 and name in capsys.readouterr().err
    assert os.listdir() == ["rows.csv"]
