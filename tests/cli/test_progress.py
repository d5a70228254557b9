import io
import logging

from dfield._cli.progress import Display


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(stream, calls):
    """What the display prints for these calls of (seconds, done, total)."""
    times = (seconds for seconds, *_ in calls)
    with Display("writing", stream, times.__next__) as display:
        for _, done, total in calls:
            display(done, total)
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
