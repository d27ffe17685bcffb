"""Open a saved fit."""

from typing import Any

from hcm_pymc.builders.choice_model import ChoiceModel
from hcm_pymc.builders.ghdm import GHDM
from hcm_pymc.builders.iclv import ICLV
from hcm_pymc.builders.latent_class import LatentClass
from hcm_pymc.builders.model import Model
from hcm_pymc.builders.spatial_gor import SpatialGOR
from hcm_pymc.errors import FileError, HCMError, show, silenced
from hcm_pymc.core.likelihoods.base import Accuracy
from hcm_pymc.inference.accuracy import Checked
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results.fit import Fit
from hcm_pymc.results.idata import read_draws
from hcm_pymc.results.storage.file import damaged, read

_BUILDERS: dict[str, type[Model]] = {
    x.__name__: x for x in (ChoiceModel, GHDM, ICLV, LatentClass, SpatialGOR)
}


def load(path: Any) -> Fit:
    """Open what `Fit.save` wrote, with its model and data. Nothing in the file runs as code."""
    content, posterior, sample_stats = read(path)
    try:
        with silenced():  # all warnings were given when the model was defined
            model = _BUILDERS[content["builder"]]._from_spec(content["data"], content["spec"])
        graph = model._graph
        if graph.parameters.labels != content["labels"]:
            raise ValueError("its parameters are not those of its model")
        draws, (loglik, accuracy, notes) = read_draws(graph, posterior), content["checked"]
        own: Any = {"draws": draws, "likelihood": graph.likelihood, "sample_stats": sample_stats}
        fit = Fit(
            model,
            Estimate(**content["estimate"], **own),
            Checked(loglik, Accuracy(*accuracy), notes),
        )
        fit.likelihood = content["likelihood"]
    except HCMError as error:
        raise FileError(f"The model in {show(str(path))} is refused: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, repr(error)) from error
    return fit
