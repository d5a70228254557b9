"""Results as Markdown, for the docs."""

from collections.abc import Iterable


def table(title: str, header: list[str], rows: Iterable[list[object]]) -> None:
    """Each row is printed as soon as it comes."""
    print(f"### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print(flush=True)
