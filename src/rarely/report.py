"""A result as HTML: a card for notebooks, and a page that holds everything it needs."""

import base64
import io
import math
from html import escape

import numpy as np

from rarely.io.atomic import FilePath, write_atomically
from rarely.io.results import methods
from rarely.plots.panels import Panel, panels
from rarely.problem import Kind
from rarely.results.input_table import MOST_SHOWN
from rarely.results.records import (
    Answer,
    BaseEstimate,
    BaseResult,
    beta_in_words,
    mean_duration,
    method_in_words,
    printed,
    record_of,
)

_INCHES, _DOTS = (4.8, 3.3), 170
_MOST_INPUTS = 50  # rows on a page
_LONGEST_UNFOLDED = 600  # characters of code; a fitted method can have 100,000
_STYLE = """
* { box-sizing: border-box }
body { margin: 0; background: #f4f5f7; color: #1c2330; font: 16px/1.5 system-ui, sans-serif }
main { max-width: 66rem; margin: 0 auto; padding: 2rem 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.25; margin: 0 0 1.2rem }
h2 { font-size: 1.15rem; margin: 2rem 0 .7rem }
.answer, figure, pre { background: #fff; border: 1px solid #dfe3e8; border-radius: 8px; padding: 1rem }
.answer p { margin: 0 }
.number { font-size: 2.4rem; font-weight: 650; line-height: 1.25; white-space: pre-wrap }
.number.long { font-size: 1.1rem }
.quiet, figcaption span, dt, footer { color: #566070 }
.warning { margin-top: 1rem; padding: .7rem 1rem; border-left: 4px solid #c8502a; background: #fdf0ea }
.warning ul { margin: .3rem 0 0; padding-left: 1.2rem }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .25rem 1.2rem; margin: 1rem 0 0 }
dd { margin: 0 }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0; break-inside: avoid }
figcaption span { display: block; font-size: .875rem }
img { width: 100%; height: auto; margin-top: .5rem }
pre { white-space: pre-wrap; font-size: .85rem; max-height: 16rem; overflow-y: auto }
.table { overflow-x: auto; margin-top: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2rem 1.2rem .2rem 0; text-align: left; border-bottom: 1px solid #dfe3e8 }
summary { cursor: pointer }
.interval span { display: inline-block }
footer { font-size: .875rem }
@media (max-width: 30rem) { dl { font-size: .85rem; column-gap: .6rem } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def card(answer: BaseResult | BaseEstimate) -> str:
    """Styled inline, and in the notebook's own colours."""
    name, value, interval = _headline(answer)
    rows = [(name, f"<b>{escape(value)}</b>"), ("95% interval", escape(interval))]
    rows += [(key, escape(text)) for key, text in _details(answer)]
    rows += [('<span style="color: #c8502a">not reliable</span>', escape(text)) for text in answer.warnings]
    cell = 'style="text-align: left; vertical-align: top; white-space: pre-wrap"'
    body = "".join(f"<tr><th {cell}>{key}</th><td {cell}>{text}</td></tr>" for key, text in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>{_inputs(answer)}'


def write(answer: BaseResult | BaseEstimate, path: FilePath, title: str | None = None) -> None:
    write_atomically(path, page(answer, title).encode(errors="replace"))


def page(answer: BaseResult | BaseEstimate, title: str | None = None) -> str:
    subject = answer.event if isinstance(answer, BaseResult) else answer.description or "An estimate"
    body = f"""{summary(answer)}
{_about_inputs(answer)}
{_plots(answer) if isinstance(answer, BaseResult) else ""}
<h2>How to repeat it</h2>
{_repetition(answer)}"""
    return document(subject if title is None else str(title), body, record_of(answer).versions)


def summary(answer: BaseResult | BaseEstimate) -> str:
    name, value, interval = _headline(answer)
    details = "".join(f"<dt>{key}</dt><dd>{escape(text)}</dd>" for key, text in _details(answer))
    return f"""<section class="answer">
<p class="quiet">{name}</p>
<p class="number{" long" * (len(value) > 16)}">{escape(value)}</p>
<p class="interval">95% interval <span>{escape(interval)}</span></p>
{verdict(answer)}
<dl>{details}</dl>
</section>"""


def document(title: str, body: str, versions: dict[str, str]) -> str:
    """A whole page about a `body` of HTML."""
    heading, used = escape(title), ", ".join(f"{package} {version}" for package, version in versions.items())
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{heading}</title>
<style>{_STYLE}</style>
</head>
<body><main>
<h1>{heading}</h1>
{body}
<footer>Computed with {escape(used)}.</footer>
</main></body>
</html>
"""


def _inputs(answer: BaseResult | BaseEstimate, most: int = MOST_SHOWN) -> str:
    """Those of a static event, as a table; or nothing."""
    if not isinstance(answer, BaseResult) or (table := record_of(answer).input_table()) is None:
        return ""

    def row(tag: str, texts: list[str]) -> str:
        aligned = zip(texts, ("left", "right", "right"), strict=False)
        return "".join(f'<{tag} style="text-align: {side}">{escape(text)}</{tag}>' for text, side in aligned)

    headings, *rows = table.rows(most)
    body = "".join(f"<tr>{cells}</tr>" for cells in [row("th", headings), *(row("td", one) for one in rows)])
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def _about_inputs(answer: BaseResult | BaseEstimate) -> str:
    if not (table := _inputs(answer, _MOST_INPUTS)):
        return ""
    key = "Each input's share in the event: + where it is high in failures, and - where it is low."
    return f'<h2>Inputs</h2>\n<div class="answer table"><p class="quiet">{key}</p>{table}</div>'


def _headline(answer: BaseResult | BaseEstimate) -> tuple[str, str, str]:
    """What was estimated, as HTML; then its value and its interval, as text."""
    if isinstance(answer, BaseResult):
        name = "share of time" if record_of(answer).kind is Kind.STEADY_STATE else "probability"
    else:
        name = escape(answer.description or "estimate")
    value, low, high = printed(answer)
    return name, value, f"{low} to {high}"


def _details(answer: BaseResult | BaseEstimate) -> list[tuple[str, str]]:
    rows, runs = [], ""
    if isinstance(answer, BaseResult):
        rows.append(("event", answer.event))
        runs = f" ({len(answer.runs):,} run{'s' * (len(answer.runs) != 1)}, {answer.mode})"
    if np.ndim(answer.relative_error) == 0 and answer.relative_error < math.inf:
        rows.append(("relative error", f"{answer.relative_error:.2%}"))
    if isinstance(answer, BaseResult) and record_of(answer).kind is Kind.HITTING and answer.log10 > -math.inf:
        _, value, interval = _headline(duration := mean_duration(answer))
        rows.append(("mean duration", f"{value} ({interval}){'' if duration.reliable else ', not reliable'}"))
    if isinstance(answer, BaseResult) and record_of(answer).kind is Kind.STATIC:
        rows.append(("beta", beta_in_words(answer)))
    if answer.account or answer.method is not None:
        rows.append(("method", method_in_words(answer)))
    if answer.seed is not None:
        rows += [
            ("cost", f"{answer.calls:,} calls in {answer.seconds:.3g} s{runs}"),
            ("seed", str(answer.seed)),
        ]
    return rows


def verdict(answer: Answer) -> str:
    if answer.reliable:
        return '<p class="quiet">No check found a reason to distrust it.</p>'
    items = "".join(f"<li>{escape(warning)}</li>" for warning in answer.warnings)
    return f'<div class="warning" role="alert"><b>Not reliable</b><ul>{items}</ul></div>'


def _plots(result: BaseResult) -> str:
    figures = "\n".join(figure_of(result, panel) for panel in panels(result))
    hint = "No paths were kept. To see how the event happens, run with <code>--paths 200</code>."
    hint = f'<p class="quiet">{hint}</p>' * (record_of(result).paths is None)
    return f'<h2>Plots</h2>\n<div class="plots">\n{figures}\n</div>\n{hint}' if figures else ""


def figure_of(result: Answer, panel: Panel) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure(_INCHES, layout="constrained"), io.BytesIO()
    panel.draw(result, ax=figure.add_subplot())
    figure.savefig(image, format="png", dpi=_DOTS, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    caption = f"<figcaption><b>{panel.title}</b><span>{panel.caption}</span></figcaption>"
    return f'<figure>{caption}<img alt="{panel.title}" src="{source}"></figure>'


def _repetition(answer: BaseResult | BaseEstimate) -> str:
    if answer.seed is None:
        return "<p>This estimate had no runs of its own: repeat the result that it came from.</p>"
    if not isinstance(answer, BaseResult) or answer.method is None or not len(answer.runs):
        return f"<p>Make the same call with <code>seed={escape(str(answer.seed))}</code>.</p>"
    paths = f", paths={len(answer.paths)}" if record_of(answer).paths else ""
    code = (
        "from rarely import *\n\nresult = estimate(\n"
        f"    event, runs={len(answer.runs)}, seed={answer.seed}{paths},\n    method={answer.method!r},\n)"
    )
    has_functions = isinstance(methods.from_json(methods.to_json(answer.method)), methods.RecordedMethod)
    needs = "the same event, the functions that the method names," if has_functions else "the same event"
    listing = f"<pre>{escape(code)}</pre>"
    if len(code) > _LONGEST_UNFOLDED:
        listing = f"<details><summary>The code, with all the method's settings</summary>{listing}</details>"
    return f"<p>With {needs} and these versions, this gives the same number.</p>\n{listing}"
