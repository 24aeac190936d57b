"""The commands that fit a model: `ols`, `iv`, `feols`, `feglm` and `fepois`."""

from collections.abc import Sequence
from typing import Any

import click

import daskketch
from daskketch.cli import flags, outputs
from daskketch.cli.running import connected, paths
from daskketch.cli.saved import fit_saved

_PAGE = '<!doctype html>\n<meta charset="utf-8">\n<title>Regression results</title>\n{}\n'


@click.command()
@click.argument("formula")
@flags.data
@flags.reading
@flags.fitting
@flags.showing
def ols(**arguments: Any) -> None:
    """Fit least squares.

    DATA are Parquet or CSV files, folders, globs or URLs, or one saved sketch.

    \b
    daskketch ols "tip ~ fare + C(zone)" s3://bucket/trips/ -m 5000 -J 10
    """
    _fit("ols", **arguments)


@click.command()
@click.argument("formula")
@flags.data
@flags.reading
@flags.fitting
@flags.showing
def iv(**arguments: Any) -> None:
    """Fit two-stage least squares.

    DATA are Parquet or CSV files, folders, globs or URLs, or one saved sketch.

    \b
    daskketch iv "lwage ~ C(yob) + [educ ~ C(qob):C(yob)]" census/ -m 50000
    """
    _fit("iv", **arguments)


@click.command()
@click.argument("formula")
@flags.data
@flags.single("--split", metavar="COLUMN", help="Fit the rows of each level of this column apart.")
@flags.absorbing
@flags.showing
def feols(**arguments: Any) -> None:
    """Fit all rows, absorbing fixed effects with any number of levels.

    DATA are Parquet or CSV files, folders, globs or URLs. They are read twice.

    \b
    daskketch feols "lwage ~ tenure | worker + firm + year" jobs/ --cluster firm
    daskketch feols "sales ~ ads | store + week | price ~ cost" sales/
    """
    _fit("feols", **arguments)


@click.command()
@click.argument("formula")
@flags.data
@flags.single("--family", type=click.Choice(["logit", "probit", "poisson"]), help="The model (logit).")
@flags.iterating
@flags.absorbing
@flags.showing
def feglm(**arguments: Any) -> None:
    """Fit a logit, probit or Poisson model to all rows.

    DATA are Parquet or CSV files, folders, globs or URLs. They are read a few times.

    \b
    daskketch feglm "late ~ hour + carrier" flights/ --family probit
    """
    _fit("feglm", **arguments)


@click.command()
@click.argument("formula")
@flags.data
@flags.iterating
@flags.absorbing
@flags.showing
def fepois(**arguments: Any) -> None:
    """Fit a Poisson model to all rows, absorbing any fixed effects.

    DATA are Parquet or CSV files, folders, globs or URLs. They are read once for each step.

    \b
    daskketch fepois "trade ~ np.log(dist) | exporter^year + importer^year" trade/ --cluster pair
    """
    _fit("fepois", **arguments)


def _fit(
    model: str,
    formula: str,
    data: Sequence[str],
    alpha: float,
    as_json: bool,
    tidy: str | None,
    summary: str | None,
    plot: str | None,
    plot_terms: Sequence[str],
    **options: Any,
) -> None:
    if "~" not in formula and any("~" in path[1:] for path in data):
        raise click.UsageError("The formula comes first, in quotes, and the data after it.")
    if plot_terms and not plot:
        raise click.UsageError("--plot-term needs --plot FILE.")
    tidy_path = outputs.checked("--tidy", tidy, data)
    summary_path = outputs.checked("--summary", summary, data, (".txt", ".html", ".tex"))
    plot_path = outputs.checked_plot(plot, data)
    source, options = paths(data), flags.given(options)
    fit: Any = None if model.startswith("fe") else fit_saved(model, formula, data, options)
    if fit is None:
        with connected(options) as options:
            fit = getattr(daskketch, model)(formula, source, **options)

    # The result is printed first, so that no trouble with a file can lose it.
    from daskketch.report.tables import as_csv

    several = isinstance(fit, daskketch.Fits)
    fits = {str(label): each for label, each in fit.items()} if several else {"": fit}
    page = fit.summary() if several else fit.summary(alpha)
    if as_json:
        fields = {label: each.to_dict(alpha) for label, each in fits.items()}
        outputs.show_json(fields if several else fields[""])
    else:
        click.echo(page.as_text())
    if tidy_path:
        outputs.write_text(tidy_path, as_csv(fit.tidy(alpha)))
    if summary_path:
        texts = {".txt": f"{page}\n", ".html": _PAGE.format(page.as_html()), ".tex": page.as_latex()}
        outputs.write_text(summary_path, texts[summary_path.suffix.lower()])
    if plot_path:
        from daskketch.api.plots import plotted_terms

        terms = plotted_terms(list(fits.values()), plot_terms or None)
        outputs.write_plot(
            plot_path,
            lambda ax: daskketch.plot_coefficients(fits if several else fit, terms, alpha=alpha, ax=ax),
            len(terms),
        )
