"""The bench's report: one HTML file that needs nothing else."""

from __future__ import annotations

import html
from collections.abc import Sequence
from datetime import datetime, timezone

from onboard.sim.bench.plots import plots
from onboard.sim.bench.verdicts import Outcome, printable

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 64rem; margin: 2rem auto;
       padding: 0 1rem }
h2 { border-top: 1px solid #d5dae1; padding-top: 1.2rem; margin-top: 2rem }
td { padding: .1rem 1rem .1rem 0; vertical-align: top }
.passed { color: #13753a } .failed { color: #c2261b; font-weight: 700 } .noted, .skipped, figcaption { color: #5b6675 }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0; max-width: 32rem } svg path { fill: none } svg text { font-size: 11px; fill: #5b6675 }
.grid { stroke: #e6e9ee } .line { stroke: #1660c4; stroke-width: 1.6 } .event { stroke: #d98a00; stroke-width: 1.5 }
.limit { stroke: #1c2430; stroke-dasharray: 5 4 } pre { white-space: pre-wrap; overflow-wrap: anywhere }
"""


def _text(text: str) -> str:
    return html.escape(printable(text))


def _word(passed: bool) -> str:
    state = "passed" if passed else "failed"
    return f'<span class="{state}">{state}</span>'


def _section(number: int, outcome: Outcome) -> str:
    rows = "".join(
        f'<tr><td class="{c.state}">{c.state}</td><td>{_text(c.name)}</td><td>{_text(c.detail)}</td></tr>\n'
        for c in sorted(outcome.checks, key=lambda check: check.state == "noted")
    )
    parts = [f'<h2 id="s{number}">{_text(outcome.name)}: {_word(outcome.passed)}</h2>', f"<table>{rows}</table>"]
    if trace := outcome.trace:
        events = "; ".join(f"{e.at_s:.1f} s: {e.kind} {e.value:.7g}" for e in trace.events)
        parts += [f"<p>Events, as orange lines: {events}</p>", '<div class="plots">', *plots(trace), "</div>"]
    if outcome.log:
        parts.append(f"<details><summary>What the daemon printed</summary><pre>{_text(outcome.log)}</pre></details>")
    return "\n".join(parts)


def html_report(outcomes: Sequence[Outcome], subject: str) -> str:
    """`subject` says what was tested."""
    links = (
        f'<li><a href="#s{n}">{_text(each.name)}</a>: {_word(each.passed)}</li>' for n, each in enumerate(outcomes)
    )
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8"><title>Overfly bench</title>',
            f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style>',
            f"<h1>Overfly bench: {_word(all(outcome.passed for outcome in outcomes))}</h1>",
            f"<p>{_text(subject)}, {datetime.now(timezone.utc):%Y-%m-%d %H:%M} UTC.</p>",
            f"<ul>{''.join(links)}</ul>",
            *(_section(number, outcome) for number, outcome in enumerate(outcomes)),
            "</html>\n",
        ]
    )
