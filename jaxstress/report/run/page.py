"""A run as one HTML page that needs no network and no script, and as the exhibits on it."""

from dataclasses import dataclass

from jaxstress.evaluation.objectives import Index
from jaxstress.evaluation.splits import LeaveOneSubjectOut
from jaxstress.experiment.run import Run, versions
from jaxstress.report.exclusions import exclusions_table
from jaxstress.report.figures import Chart, apply_style
from jaxstress.report.html import Exhibit, page_files, render_page
from jaxstress.report.methods import Methods
from jaxstress.report.run.charts import attention_charts, charts_of, timeline_charts
from jaxstress.report.run.methods import methods_of
from jaxstress.report.run.tables import (
    CONTROLS,
    behaviour_tables,
    find_published,
    metrics_of,
    score_tables,
)
from jaxstress.report.sharing import hide_folders
from jaxstress.report.tables import Table
from jaxstress.settings.flat import OWN_FEATURES
from jaxstress.settings.relevance import select_used
from jaxstress.settings.resolve import calibration_of, model_of, scheme_of


@dataclass(frozen=True)
class Report:
    """All that is shown of a run. Its `tables` and `charts` are by name."""

    run: Run
    tables: dict[str, Table]
    charts: dict[str, Chart]
    methods: Methods

    @classmethod
    def of(cls, run: Run) -> "Report":
        found = (*score_tables(run), *behaviour_tables(run), exclusions_table(run.exclusions))
        tables = {each.name: each for each in found if len(each.rows)}
        return cls(run, tables, _charts(run, tables), methods_of(run))

    def files(self) -> dict[str, bytes]:
        exhibits: list[Exhibit] = [*self.tables.values(), *self.charts.values(), self.methods]
        return page_files(self.page(), exhibits, self.run.settings.pdf)

    def page(self) -> str:
        run, settings, scheme = self.run, self.run.settings, scheme_of(self.run.settings)
        return render_page(
            "page.html",
            **vars(self),
            settings=settings,
            used_settings=select_used(settings),
            calibration_s=calibration_of(settings) and settings.calibration,
            model=model_of(settings).title,
            scheme=scheme,
            usual_scheme=isinstance(scheme, LeaveOneSubjectOut),
            personal=scheme.shares_subjects,
            index=isinstance(run.objective, Index),
            same_features=settings.features == OWN_FEATURES
            and not (settings.without or settings.only),
            metrics=metrics_of(run),
            controls={name: CONTROLS.get(name, name) for name in run.controls},
            verdicts=run.verdicts,
            published=find_published(run),
            subjects={str(name): row for name, row in run.subjects.to_dict("index").items()},
            versions=versions(),
            warnings=hide_folders(run.warnings),
        )


@apply_style()
def _charts(run: Run, tables: dict[str, Table]) -> dict[str, Chart]:
    charts = (*charts_of(run, tables), *timeline_charts(run), *attention_charts(run))
    return {each.name: each for each in charts}
