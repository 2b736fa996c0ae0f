"""Faria, Spínola and Vale (2016): Table IV and Figs. 3 to 9, on the `vpp` example."""

from dermarket.runs.studies.programs import scenarios, selected, tariffs, trees
from dermarket.runs.studies.study import Study, StudySettings

SETTINGS = StudySettings


def conduct(study: Study[StudySettings]) -> None:
    """Go through the selected scenario, its tariffs, all scenarios, and their decision trees."""
    study.notes.append(
        "The totals of each type are the paper's. Single DERs and consumers are synthetic, and "
        "the load of each type is assumed, because the paper does not publish them."
    )
    selected.conduct(study)
    tariffs.conduct(study)
    trees.conduct(study, scenarios.conduct(study))
