import io
import logging

import pytest

from dfield._cli.progress import Display
from dfield._compile import compiled


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(stream, calls):
    """What the display prints for calls of (seconds, done, total) or (seconds, worker, active)."""
    now = [0.0]
    with Display("writing", stream, lambda: now[0]) as display:
        for now[0], first, second in calls:
            (display.compiling if isinstance(first, str) else display)(first, second)
    return stream.getvalue()


def test_a_log_gets_a_plain_line_for_each_tenth():
    lines = shown(io.StringIO(), [(done / 100, done, 1000) for done in range(1001)]).split("\n")
    assert len(lines) == 12
    assert lines[3] == "writing  30%  300/1,000  0:03, 0:07 left"
    assert lines[10] == "writing 100%  1,000/1,000  0:10"


def test_a_slow_run_still_logs_twice_a_minute():
    text = shown(io.StringIO(), [(10 * done, done, 10**4) for done in range(7)])
    assert [line.split()[2] for line in text.splitlines()] == ["0/10,000", "3/10,000", "6/10,000"]
    assert text.endswith("27:45:40 left\n")


def test_the_estimate_leaves_out_what_an_earlier_run_did():
    assert shown(io.StringIO(), [(0, 80, 100), (60, 90, 100)]).endswith("1:00, 1:00 left\n")


def test_the_estimate_leaves_out_compiling_and_a_log_mentions_it_once():
    calls = [(0, 0, 10), (0, "a", True), (5, "a", False), (5, "a", True), (20, "a", False)]
    assert shown(io.StringIO(), [*calls, (21, 1, 10)]).splitlines() == [
        "writing   0%  0/10  0:00",
        "writing   0%  0/10  0:00, compiling",
        "writing  10%  1/10  0:21, 0:09 left",
    ]


def test_the_speed_is_measured_only_while_no_worker_compiles():
    calls = [(0, 0, 10), (0, "a", True), (1, "b", True), (10, "a", False), (12, 1, 10)]
    calls += [(20, "b", False), (22, 2, 10), (22, "late", True), (29, 3, 10)]
    assert shown(io.StringIO(), calls).splitlines()[2:] == [
        "writing  10%  1/10  0:12, compiling",
        "writing  20%  2/10  0:22, 0:16 left",
        "writing  30%  3/10  0:29, 0:14 left, compiling",
    ]


@pytest.mark.parametrize("before", [[], [(0, 0, 4)]])
def test_a_bar_says_compiling_for_as_long_as_it_lasts(monkeypatch, before):
    monkeypatch.setenv("TERM", "xterm")
    text = shown(Terminal(), [*before, (0, "a", True), (9, "a", False), (10, 4, 4)])
    assert ["compiling" in frame for frame in text.split("\r")[-3:]] == [True, False, False]
    assert text.count("\n") == 1


def test_compiling_in_this_process_is_shown_only_while_it_is_entered():
    stream, function = io.StringIO(), compiled(eval("lambda x: x"))  # no file, so no cache
    with Display("writing", stream):
        function(1)
    with Display("writing", stream):
        pass
    function(1.0)
    assert stream.getvalue() == "writing   0%, compiling\n"


def test_a_terminal_gets_one_bar_that_fits(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "50")
    text = shown(Terminal(), [(done, done, 4) for done in range(5)])
    frames = text.removesuffix("\n").split("\r")[1:]
    assert text.count("\n") == 1
    assert max(map(len, frames)) < 50
    assert ["█" in frame for frame in frames] == [False, True, True, True, True]
    assert ["░" in frame for frame in frames] == [True, True, True, True, False]


def test_messages_get_a_line_of_their_own_and_only_while_it_is_entered(monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    terminal, logger = Terminal(), logging.getLogger("dfield")
    with Display("writing", terminal) as display:
        display(1, 2)
        logger.info("a\x1b[2Jb")
        assert terminal.getvalue().endswith("\n")
    logger.info("late")
    assert capsys.readouterr().out == "a[2Jb\n"
