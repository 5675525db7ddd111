"""What the commands print of their results. Each function returns the command's exit status."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import echo

from lensh0.outputs.advice import anisotropy_in_words

if TYPE_CHECKING:
    from lensh0.delays.delay_tables import TimeDelays
    from lensh0.inputs.inspection import Inspection
    from lensh0.outputs.results import Results

_LISTED = 20  # lines of one kind that are printed


def _listed(lines: Sequence[str], rest: str, err: bool = True) -> None:
    """Print the first of some lines, and then the number of the others before the words `rest`."""
    for line in lines[:_LISTED]:
        echo(line, err=err)
    if len(lines) > _LISTED:
        echo(f"... and {len(lines) - _LISTED} {rest}", err=err)


def _notices(notices: Sequence[str]) -> None:
    _listed([f"note: {notice}" for notice in notices], "more such files")


def _warnings(warnings: Sequence[str], unused_columns: Sequence[str]) -> None:
    for warning in warnings:
        echo(f"warning: {warning}", err=True)
    if unused_columns:
        echo(f"note: unused columns: {', '.join(unused_columns)}", err=True)


def _h0(numbers: Mapping[str, Any]) -> str:
    if "h0_relative_std" in numbers:
        return f"H0 is blinded, with an uncertainty of {numbers['h0_relative_std']:.1%}"
    median, low, high = (numbers[f"h0_{key}"] for key in ("median", "p16", "p84"))
    return f"H0 = {median:.2f} +{high - median:.2f} -{median - low:.2f} km/s/Mpc"


def _alternatives(summary: Mapping[str, Any]) -> None:
    """H0 under other assumptions than those of the population."""
    plain = summary["without_population"]
    if plain.get("h0_relative_std") or plain["h0_std"]:
        family = "composite" if summary["settings"]["mass"] == "composite" else "power-law"
        echo(f"{family}, with no sheet: {_h0(plain)}")
    if len(summary["families"]) > 1:
        for family, numbers in summary["families"].items():
            echo(f"{family}, with weight {numbers['weight']:.0%}: {_h0(numbers)}")
    if "anisotropy_shift" in summary:
        echo(anisotropy_in_words(summary))
    echo(f"The result assumes that {summary['assumes']}.")


def _verdict(summary: Mapping[str, Any]) -> list[str]:
    sentences = []
    if summary["n_used"]:
        lenses = f"{summary['n_used']} of {summary['n_lenses']} lenses"
        if summary["n_dispersions"]:
            lenses += f" and the dispersions of {summary['n_dispersions']}"
        sentences.append(f"{_h0(summary)} from {lenses}. It assumes {summary['mass_sheet']}.")
    if summary["n_modelled"] and "table" in summary["settings"]:
        sentences.append(f"{summary['n_modelled']} more have dispersions and no distance.")
    elif summary["n_modelled"]:
        sentences.append(
            f"Modelled {summary['n_modelled']} of {summary['n_lenses']} lenses without delays, "
            "which give predicted delays but no H0."
        )
    return sentences


def print_results(results: "Results", out: Path) -> int:
    """Those of `infer` or `combine`."""
    summary = results.summary
    doubted = [lens for lens in results.outcomes if lens.status in ("flagged", "failed")]
    _listed([f"{x.status}: {x.name!r}: {x.reason}" for x in doubted], "more in lenses.csv")
    _warnings(summary["warnings"], summary["unused_columns"])
    remarks = [f"note: {x.name!r}: {text}" for x in results.outcomes for text in x.remarks]
    _listed(remarks, "more notes in lenses.csv")
    _notices(results.notices)
    if not summary["n_used"] and not summary["n_modelled"]:
        where = f" See {out / 'lenses.csv'}" if results.written else ""
        echo(f"No lens gave a result that can be trusted.{where}", err=True)
        return 1
    report = f"See {out / 'report.html'}"
    if "no_h0" in summary:
        echo(f"There is no H0, since its prior cuts it off. {report}", err=True)
        return 1
    if summary.get("blind"):
        echo(f"note: {out} stays blind until a run is given --unblind", err=True)
    if "families" in summary:
        _alternatives(summary)
    echo(" ".join([*_verdict(summary), report]))
    return 0


def print_inspection(inspection: "Inspection") -> int:
    """That of `check`."""
    for lens in inspection.lenses:
        echo(f"{lens.name!r}: {'has a problem' if lens.problems else 'ready'}")
        for topic, text in lens.assumed.items():
            echo(f"  {topic}: {text}")
        for problem in lens.problems:
            echo(f"  problem: {problem}")
    _warnings(inspection.warnings, inspection.unused_columns)
    ready = sum(not lens.problems for lens in inspection.lenses)
    echo(f"{ready} of {len(inspection.lenses)} lenses are ready.")
    return 0 if ready == len(inspection.lenses) else 1


def print_delays(results: "TimeDelays", out: Path) -> int:
    """Those of `delays`."""
    from lensh0.run.rounding import with_uncertainty  # which would slow --help down

    good, doubted = [], []
    for row in results.table.to_dict("records"):
        pair = f", {row['second']!r} after {row['first']!r}" if row["first"] else ""
        start = f"{row['status']}: {row['name']!r}{pair}"
        if row["status"] == "ok":
            good.append(f"{start}: {with_uncertainty(row['dt'], row['dt_err'])} days")
        else:
            doubted.append(f"{start}: {row['reason']}")
    _listed(good, "more in delays.csv", err=False)
    _listed(doubted, "more in delays.csv")
    _notices(results.notices)
    counts = results.counts
    where = f" See {out / 'report.html'}" if results.written else ""
    echo(f"{counts['ok']} ok, {counts['flagged']} flagged and {counts['failed']} failed.{where}")
    return 0 if counts["ok"] or counts["flagged"] else 1
