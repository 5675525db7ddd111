"""The lensh0 command. Heavy imports wait until a command runs, so that --help is quick."""

import gc
import io
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import lensh0
from helpers.files import InputError
from lensh0.console import print_delays, print_inspection, print_results

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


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
MaxDelay = Annotated[float, Option(help="Longest delay to search light curves for, in days.")]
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


def _version(asked: bool) -> None:
    if asked:
        typer.echo(lensh0.__version__)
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
    max_delay: MaxDelay = 365,
    noise: Noise = None,
    psf: Psf = None,
    mask: Mask = None,
    exposure_time: ExposureTime = None,
    pixel_scale: PixelScale = None,
    zero_point: ZeroPoint = None,
) -> None:
    """Infer H0 from images, with time delays or light curves."""
    with _clear_errors():
        results = lensh0.infer(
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
    raise typer.Exit(print_results(results, out))


@app.command()
def delays(
    files: Annotated[list[Path], Argument(help="Tables of light curves, one for each lens.")],
    out: Out,
    max_delay: MaxDelay = 365,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure time delays from light curves."""
    with _clear_errors():
        results = lensh0.measure_delays(
            files,
            out,
            max_delay=max_delay,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            isolate=True,
        )
    raise typer.Exit(print_delays(results, out))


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
    with _clear_errors():
        found = lensh0.check(
            catalogue,
            noise=noise,
            psf=psf,
            mask=mask,
            exposure_time=exposure_time,
            pixel_scale=pixel_scale,
            zero_point=zero_point,
        )
    raise typer.Exit(print_inspection(found))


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
    with _clear_errors():
        results = lensh0.combine(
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
    raise typer.Exit(print_results(results, out))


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
    from lensh0.mocks.catalogues import simulate_deep

    of_galaxies = {
        "mass": mass.value if mass else None,
        "mass_sheet": mass_sheet,
        "mass_sheet_scatter": mass_sheet_scatter,
        "dispersion_error": dispersion_error,
    }
    given = {key: value for key, value in of_galaxies.items() if value is not None}
    with _clear_errors():
        if deep is None:
            catalogue = lensh0.simulate(
                n,
                out,
                config,
                h0=h0,
                seed=seed,
                drizzled=drizzled,
                galaxies=lensh0.Galaxies.checked(given, "simulate") if given else None,
                light_curves=light_curves,
                workers=workers,
                scheduler=scheduler,
                overwrite=overwrite,
            )
        elif given or config or drizzled or light_curves or h0 is not None:
            raise InputError(
                "--deep goes only with --n, --out, --seed, --overwrite and the workers"
            )
        else:
            catalogue = simulate_deep(n, out, deep, seed, workers, scheduler, overwrite)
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
    with _clear_errors():
        lensh0.train(
            out, config, data=data, workers=workers, scheduler=scheduler, overwrite=overwrite
        )
    typer.echo(f"Wrote {out}")


if __name__ == "__main__":
    app()
