"""Warnings that are held back while threads run."""

import contextvars
import threading

import pytest

from ssinference.errors import DataWarning, holding_warnings, warn


@pytest.mark.filterwarnings("error")
def test_a_thread_that_copies_the_context_has_its_warnings_held():
    with holding_warnings() as messages:
        warn("here")
        thread = threading.Thread(target=contextvars.copy_context().run, args=(warn, "there"))
        thread.start()
        thread.join()
    assert messages == ["here", "there"]


def test_warnings_are_issued_again_after_a_failure_while_they_were_held():
    with pytest.raises(KeyError), holding_warnings():
        raise KeyError
    with pytest.warns(DataWarning, match="afterwards"):
        warn("afterwards")
