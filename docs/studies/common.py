"""What the studies share: a progress line, Markdown tables and Monte Carlo errors."""

import sys
import time

import numpy as np


def progress(items, label):
    """Yield the items of a sized collection, with a line on stderr that says how far along it is.

    The tables go to stdout, so they can be sent to a file while the progress stays on screen.
    """
    live = sys.stderr.isatty()
    start = shown = time.monotonic()

    def show(done, end):
        line = f"{label}: {done:,} of {len(items):,}, {time.monotonic() - start:.0f} s"
        print(f"\r{line}" if live else line, end=end, file=sys.stderr, flush=True)

    for done, item in enumerate(items):
        if time.monotonic() - shown > (0.2 if live else 30):
            show(done, "" if live else "\n")
            shown = time.monotonic()
        yield item
    show(len(items), "\n")


def print_table(header, rows, title=None):
    """Print a Markdown table, under a heading if there is a title, or nothing without rows."""
    if not rows:
        return
    if title:
        print(f"### {title}\n")
    for row in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |")
    print(flush=True)


def mean_and_error(values):
    """Give the mean over replications (the first axis) and its Monte Carlo standard error."""
    values = np.asarray(values, dtype=float)
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def ratio_and_error(top, bottom):
    """Give the ratio of two means over the same replications, and its standard error."""
    top, bottom = np.asarray(top, dtype=float), np.asarray(bottom, dtype=float)
    ratio = top.mean(axis=0) / bottom.mean(axis=0)
    return ratio, mean_and_error(top - ratio * bottom)[1] / np.abs(bottom.mean(axis=0))


def plus_minus(value, error):
    """Write a figure and its standard error, both to the error's second digit."""
    if not 0 < error < np.inf:
        return f"{value:.4g} ± {error:g}"
    digits = max(0, 1 - int(np.floor(np.log10(float(f"{error:.1e}")))))
    return f"{value:,.{digits}f} ± {error:,.{digits}f}"


def triples(results, **how):
    return np.column_stack([results.params, results.conf_int(**how)])


def scores(found, truth):
    """Return coverage, median length and the squared errors, from (estimate, lower, upper)s."""
    estimate, lower, upper = np.moveaxis(np.asarray(found), -1, 0)
    covered = (lower <= truth) & (truth <= upper)
    return 100 * covered.mean(axis=0), np.nanmedian(upper - lower, axis=0), (estimate - truth) ** 2
