"""The lensh0 command. Heavy imports wait until a command runs, so that --help is quick."""

import gc
import io
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from helpers import __version__
from helpers.files import InputError
from lensh0.delays.command import delays
from lensh0.outputs.advice import anisotropy_in_words

if TYPE_CHECKING:
    from lensh0.outputs.results import Results

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
_LISTED = 20  # lenses whose reasons are printed, and files whose notices are


class Method(StrEnum):
    bnn = "bnn"
    fit = "fit"
    auto = "auto"


class Mass(StrEnum):
    power_law = "power-law"
    composite = "composite"
    both = "both"


class Form(StrEnum):
    kde = "kde"
    lognormal = "lognormal"
    normal = "normal"


Catalogue = Annotated[Path, Argument(help="Table with one row a lens, or one FITS image.")]
Out = Annotated[Path, Option(help="Folder to write to.")]
OmegaM = Annotated[float, Option(help="Matter density of flat Lambda-CDM.")]
H0Prior = Annotated[tuple[float, float], Option(help="Ends of the flat prior, km/s/Mpc.")]
Seed = Annotated[int, Option(min=0, help="Fixes every random number.")]
Config = Annotated[Path | None, Option(help="YAML file of settings.")]
Workers = Annotated[int | None, Option(min=1, help="Local processes. Default: one a core.")]
Scheduler = Annotated[str | None, Option(help="Address of a Dask scheduler to run on.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Blind = Annotated[
    bool, Option("--blind", help="Show no H0, distance or mass sheet, but only their ratios.")
]
Unblind = Annotated[bool, Option("--unblind", help="Open a blind folder, and show the answer.")]
NoScatter = Annotated[
    bool, Option("--no-scatter", help="Allow the lenses no further scatter, and no outliers.")
]
Priors = Annotated[Path | None, Option(help="YAML file of the population's priors to change.")]
Noise = Annotated[Path | None, Option(help="For one image: its FITS map of 1-sigma uncertainties.")]
Psf = Annotated[Path | None, Option(help="For one image: its PSF, as a FITS kernel.")]
Mask = Annotated[Path | None, Option(help="For one image: a FITS mask, or DS9 regions.")]
ExposureTime = Annotated[float | None, Option(help="For one image: seconds.")]
PixelScale = Annotated[float | None, Option(help="For one image: arcsec.")]
ZeroPoint = Annotated[float | None, Option(help="For one image: AB magnitude of 1 e-/s.")]


@contextmanager
def _clear_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(2) from error
    except MemoryError as error:
        typer.echo(f"error: the memory ran out; ask for less, or fewer workers. {error}", err=True)
        raise typer.Exit(1) from error
    except (OSError, BrokenExecutor) as error:
        typer.echo(f"error: {error}\nFinished work is kept: mend this and run again.", err=True)
        misplaced = isinstance(error, PermissionError | NotADirectoryError | FileExistsError)
        raise typer.Exit(2 if misplaced else 1) from error


def _h0(numbers: Mapping[str, Any]) -> str:
    if "h0_relative_std" in numbers:
        return f"H0 is blinded, with an uncertainty of {numbers['h0_relative_std']:.1%}"
    median, low, high = (numbers[f"h0_{key}"] for key in ("median", "p16", "p84"))
    return f"H0 = {median:.2f} +{high - median:.2f} -{median - low:.2f} km/s/Mpc"


def _alternatives(summary: Mapping[str, Any]) -> None:
    plain = "composite" if summary["settings"]["mass"] == "composite" else "power-law"
    if (numbers := summary["without_population"]).get("h0_relative_std") or numbers["h0_std"]:
        typer.echo(f"{plain}, with no sheet: {_h0(numbers)}")
    for name, numbers in summary["families"].items() if len(summary["families"]) > 1 else ():
        typer.echo(f"{name}, with weight {numbers['weight']:.0%}: {_h0(numbers)}")
    if "anisotropy_shift" in summary:
        typer.echo(anisotropy_in_words(summary))
    typer.echo(f"The result assumes that {summary['assumes']}.")


def _notes(texts: Sequence[str], rest: str) -> None:
    """Print the first of some notes, and then the number of the others before the words `rest`."""
    for text in texts[:_LISTED]:
        typer.echo(f"note: {text}", err=True)
    if len(texts) > _LISTED:
        typer.echo(f"... and {len(texts) - _LISTED} {rest}", err=True)


def _report(results: "Results", out: Path) -> None:
    summary = results.summary
    others = [lens for lens in results.outcomes if lens.status in ("flagged", "failed")]
    for lens in others[:_LISTED]:
        typer.echo(f"{lens.status}: {lens.name!r}: {lens.reason}", err=True)
    if len(others) > _LISTED:
        typer.echo(f"... and {len(others) - _LISTED} more in lenses.csv", err=True)
    _remarks(summary["warnings"], summary["unused_columns"])
    remarks = [f"{lens.name!r}: {text}" for lens in results.outcomes for text in lens.remarks]
    _notes(remarks, "more notes in lenses.csv")
    _notes(results.notices, "more such files")
    if not summary["n_used"] and not summary["n_modelled"]:
        typer.echo(f"No lens gave a result that can be trusted. See {out / 'lenses.csv'}", err=True)
        raise typer.Exit(1)
    if "no_h0" in summary:
        typer.echo(
            f"There is no H0, since its prior cuts it off. See {out / 'report.html'}", err=True
        )
        raise typer.Exit(1)
    verdict = []
    if summary.get("blind"):
        typer.echo(f"note: {out} stays blind until a run is given --unblind", err=True)
    if summary["n_used"]:
        lenses = f"{summary['n_used']} of {summary['n_lenses']} lenses"
        if summary["n_dispersions"]:
            lenses += f" and the dispersions of {summary['n_dispersions']}"
        verdict.append(f"{_h0(summary)} from {lenses}. It assumes {summary['mass_sheet']}.")
    if "families" in summary:
        _alternatives(summary)
    if summary["n_modelled"] and "table" in summary["settings"]:
        verdict.append(f"{summary['n_modelled']} more have dispersions and no distance.")
    elif summary["n_modelled"]:
        verdict.append(
            f"Modelled {summary['n_modelled']} of {summary['n_lenses']} lenses without delays, "
            "which give predicted delays but no H0."
        )
    typer.echo(" ".join([*verdict, f"See {out / 'report.html'}"]))


def _remarks(warnings: list[str], unused: Sequence[str]) -> None:
    for warning in warnings:
        typer.echo(f"warning: {warning}", err=True)
    if unused:
        typer.echo(f"note: unused columns: {', '.join(unused)}", err=True)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """The Hubble constant from lensed quasars."""
    gc.set_threshold(100_000)  # or a quarter of the imports' time goes on looking for garbage
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack letters such as κ
        sys.stdout.reconfigure(errors="backslashreplace")


@app.command()
def infer(
    catalogue: Catalogue,
    out: Out,
    method: Annotated[
        Method | None,
        Option(
            help="The network; the pixel fit; or the network, and the fit for what that flags. "
            "Default: fit, but bnn with --network."
        ),
    ] = None,
    omega_m: OmegaM = 0.3,
    h0_prior: H0Prior = (20, 150),
    seed: Seed = 0,
    network: Annotated[
        str | None, Option(help="A shipped network's name, or a file. Default: telescopes.")
    ] = None,
    no_multipoles: Annotated[
        bool, Option("--no-multipoles", help="Fit the lenses as perfect ellipsoids.")
    ] = False,
    mass: Annotated[
        Mass | None,
        Option(help="The fit's family of mass. Default: power-law, but both with dispersions."),
    ] = None,
    hierarchical: Annotated[
        bool,
        Option("--hierarchical", help="Also infer the population's mean and scatter of gamma."),
    ] = False,
    population: Priors = None,
    no_scatter: NoScatter = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    blind: Blind = False,
    unblind: Unblind = False,
    max_delay: Annotated[
        float, Option(help="Longest delay to search light curves for, in days.")
    ] = 365,
    noise: Noise = None,
    psf: Psf = None,
    mask: Mask = None,
    exposure_time: ExposureTime = None,
    pixel_scale: PixelScale = None,
    zero_point: ZeroPoint = None,
) -> None:
    """Infer H0 from images, with time delays or light curves."""
    from lensh0 import pipeline

    with _clear_errors():
        results = pipeline.infer(
            catalogue,
            out,
            method=method.value if method else None,
            network=network,
            multipoles=not no_multipoles,
            mass=mass.value if mass else None,
            omega_m=omega_m,
            h0_prior=h0_prior,
            population=population,
            hierarchical=hierarchical,
            scatter=not no_scatter,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            isolate=True,
            max_delay=max_delay,
            blind=blind,
            unblind=unblind,
            noise=noise,
            psf=psf,
            mask=mask,
            exposure_time=exposure_time,
            pixel_scale=pixel_scale,
            zero_point=zero_point,
        )
    _report(results, out)


app.command()(delays)


@app.command()
def check(
    catalogue: Catalogue,
    noise: Noise = None,
    psf: Psf = None,
    mask: Mask = None,
    exposure_time: ExposureTime = None,
    pixel_scale: PixelScale = None,
    zero_point: ZeroPoint = None,
) -> None:
    """List every problem of the input, and what is assumed for each lens. Infers nothing."""
    from lensh0 import pipeline

    with _clear_errors():
        found = pipeline.check(
            catalogue,
            noise=noise,
            psf=psf,
            mask=mask,
            exposure_time=exposure_time,
            pixel_scale=pixel_scale,
            zero_point=zero_point,
        )
    for lens in found.lenses:
        typer.echo(f"{lens.name!r}: {'has a problem' if lens.problems else 'ready'}")
        for topic, text in [*lens.assumed.items(), *(("problem", each) for each in lens.problems)]:
            typer.echo(f"  {topic}: {text}")
    _remarks(found.warnings, found.unused_columns)
    ready = sum(not lens.problems for lens in found.lenses)
    typer.echo(f"{ready} of {len(found.lenses)} lenses are ready.")
    raise typer.Exit(0 if ready == len(found.lenses) else 1)


@app.command()
def combine(
    table: Annotated[Path, Argument(help="Table of published distances and dispersions.")],
    out: Out,
    omega_m: OmegaM = 0.3,
    h0_prior: H0Prior = (20, 150),
    form: Annotated[Form, Option(help="What to fit to each lens's samples.")] = Form.kde,
    population: Priors = None,
    no_scatter: NoScatter = False,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    blind: Blind = False,
    unblind: Unblind = False,
) -> None:
    """Combine published distances and dispersions into H0."""
    from lensh0 import pipeline

    with _clear_errors():
        results = pipeline.combine(
            table,
            out,
            form=form.value,
            omega_m=omega_m,
            h0_prior=h0_prior,
            population=population,
            scatter=not no_scatter,
            seed=seed,
            overwrite=overwrite,
            blind=blind,
            unblind=unblind,
        )
    _report(results, out)


@app.command()
def simulate(
    n: Annotated[int, Option(min=1, help="Number of lenses.")],
    out: Out,
    h0: Annotated[
        float | None, Option(help="True H0, km/s/Mpc. Default: the config's, or 70.")
    ] = None,
    seed: Seed = 0,
    config: Config = None,
    drizzled: Annotated[
        bool, Option("--drizzled", help="Dither and drizzle, and give a slightly wrong PSF.")
    ] = False,
    mass: Annotated[Mass | None, Option(help="Family of the lenses' mass.")] = None,
    mass_sheet: Annotated[float | None, Option(help="Mean lambda of their sheets.")] = None,
    mass_sheet_scatter: Annotated[float | None, Option(help="Scatter of lambda.")] = None,
    dispersion_error: Annotated[
        float | None, Option(help="Measure dispersions to this share, such as 0.05.")
    ] = None,
    light_curves: Annotated[
        bool, Option("--light-curves", help="Write Rubin-like light curves in place of delays.")
    ] = False,
    deep: Annotated[
        str | None,
        Option(help="Deep quads with parts: mixed, none, or of second_source,pair,dust,twist."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a catalogue of lenses, with FITS files and the truth."""
    from helpers.simulation.datasets import Simulation
    from lensh0.mocks.catalogues import MAX_LENSES, simulate_catalogue
    from lensh0.mocks.deep_catalogue import parts_named, simulate_deep
    from lensh0.mocks.galaxies import Galaxies

    with _clear_errors():
        if deep is not None:
            numbers = (h0, config, mass, mass_sheet, mass_sheet_scatter, dispersion_error)
            if drizzled or light_curves or overwrite or any(x is not None for x in numbers):
                raise InputError("--deep goes only with --n, --out, --seed and the workers")
            if n > MAX_LENSES:
                raise InputError(f"n is {n:,}, over the limit of {MAX_LENSES:,}")
            catalogue = simulate_deep(n, out, parts_named(deep), seed, workers, scheduler)
            typer.echo(f"Wrote {n} lenses to {catalogue}")
            return
        simulation = Simulation.from_yaml(config) if config else Simulation()
        if h0 is not None:
            simulation = simulation.replace(prior=simulation.prior.replace(h0=h0))
        keys = {"mass": mass and mass.value, "dispersion_error": dispersion_error}
        keys |= {"mass_sheet": mass_sheet, "mass_sheet_scatter": mass_sheet_scatter}
        given = {key: value for key, value in keys.items() if value is not None}
        catalogue = simulate_catalogue(
            n,
            out,
            simulation,
            seed=seed,
            drizzled=drizzled,
            galaxies=Galaxies.checked(given, "simulate") if given else None,
            light_curves=light_curves,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
        )
    typer.echo(f"Wrote {n} lenses to {catalogue}")


@app.command()
def train(
    out: Annotated[Path, Option(help="The network's safetensors file.")],
    config: Config = None,
    data: Annotated[Path, Option(help="Folder that keeps the training set.")] = Path("data/shards"),
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Train a network. The same command resumes an interrupted run."""
    from lensh0.network import train as network_training

    with _clear_errors():
        settings = network_training.read_config(config) if config else None
        network_training.train(
            out, settings, data=data, workers=workers, scheduler=scheduler, overwrite=overwrite
        )
    typer.echo(f"Wrote {out}")


if __name__ == "__main__":
    app()
