"""Open a saved fit: define its model again from the saved description and data.

`hcm_pymc.results.storage` reads the file. This step is here because it needs the builders.
"""

import os
from collections.abc import Mapping
from dataclasses import replace

from hcm_pymc import compat
from hcm_pymc.builders import migration
from hcm_pymc.builders.choice_model import ChoiceModel
from hcm_pymc.builders.ghdm import GHDM
from hcm_pymc.builders.iclv import ICLV
from hcm_pymc.builders.latent_class import LatentClass
from hcm_pymc.builders.model import Model
from hcm_pymc.builders.priors import restored
from hcm_pymc.builders.spatial_gor import SpatialGOR
from hcm_pymc.builders.terms import Terms, read_terms
from hcm_pymc.core.likelihoods.base import Accuracy
from hcm_pymc.errors import FileError, HCMError, SpecificationError, show, silenced, warn
from hcm_pymc.inference.accuracy import Checked
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results.fit import Fit
from hcm_pymc.results.idata import groups, read_draws
from hcm_pymc.results.storage import saved_terms
from hcm_pymc.results.storage.file import damaged, read

_BUILDERS: dict[str, type[Model]] = {
    x.__name__: x for x in (ChoiceModel, GHDM, ICLV, LatentClass, SpatialGOR)
}


def load(
    path: str | os.PathLike[str],
    *,
    terms: Terms | None = None,
    priors: Mapping[str, object] | None = None,
) -> Fit:
    """Open what `Fit.save` wrote, with its model and data. Nothing in the file runs as code.

    Parameters
    ----------
    path : str or Path
        The NetCDF file.
    terms : dict, optional
        The functions that the model had in ``terms=``, since a file holds no code. Without them the
        draws and the summary open, and whatever needs them raises an error that says so.
    priors : dict, optional
        Likewise, the PyMC distributions that it had in ``priors=`` or ``parameters=``. A `Prior` is
        saved whole.

    Returns
    -------
    Fit
        The saved fit. Its model is ``fit.model``, which can be fitted again.

    Raises
    ------
    FileError
        If the file is missing or damaged, is no saved fit, or has a newer format.
    SpecificationError
        If `terms` or `priors` are not those that the model was fitted with.

    Warns
    -----
    DataWarning
        If the fit is from a release that misread its data. It opens as it was saved.

    Examples
    --------
    >>> import tempfile
    >>> import hcm_pymc as hcm
    >>> model = hcm.ChoiceModel(hcm.datasets.load_optima(), hcm.Binary("season_ticket", "male"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.fit("ml", progressbar=False).save(f"{folder}/fit.nc")
    ...     hcm.load(f"{folder}/fit.nc").method
    'ml'
    """
    content, posterior, sample_stats, added = read(path)
    try:
        saved, summaries = content["spec"].options, content.get("terms", {})
        functions = saved_terms.restored(saved.terms or {}, read_terms(terms) or {}, summaries)
        options = replace(restored(saved, priors), terms=functions or None)
    except (KeyError, TypeError, AttributeError) as error:
        raise damaged(path, repr(error)) from error
    try:
        builder, data = _BUILDERS[content["builder"]], content["data"]
        spec = replace(content["spec"], options=options)
        is_older = content["format"] == 1 or content["literal"]
        spec = migration.with_first_priors(spec, content.get("default_priors"))
        with silenced():  # all warnings were given when the model was defined
            model, misread = (
                migration.define(builder, data, spec, content["labels"])
                if is_older
                else (builder.from_spec(data, spec), [])
            )
            model = migration.with_saved_priors(model, content.get("default_priors"))
        core = model.core
        saved_terms.check_parameters(functions, saved.terms or {})
        if core.parameters.labels != content["labels"]:
            raise ValueError("its parameters are not those of its model")
        estimate = Estimate(
            **content["estimate"],
            draws=read_draws(core, posterior),
            likelihood=core.likelihood,
            sample_stats=sample_stats,
        )
        saved_terms.check_values(core, estimate.point, summaries)
        loglik, accuracy, notes = content["checked"]
        checked = Checked(loglik, Accuracy(*accuracy), notes)
        outdated = next((x for x in estimate.notes if x.startswith(migration.OUTDATED)), None)
        if is_older and not outdated:
            with silenced():
                outdated = migration.note(model, estimate, checked, misread)
            if outdated:  # as a note, it is printed with the fit and saved with it
                estimate = replace(estimate, notes=(outdated, *estimate.notes))
        fit = Fit(model, estimate, checked)
        fit.state = replace(fit.state, likelihood_name=content["likelihood"])
        if added:
            fit.idata = compat.inference_data(groups(core, estimate) | added)
    except HCMError as error:
        if terms:
            raise SpecificationError(
                f"The model in {show(str(path))} does not open with these terms=. {error}"
            ) from error
        raise FileError(f"The model in {show(str(path))} is refused: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, repr(error)) from error
    if outdated:
        warn(f"{show(str(path))}: {outdated}")
    return fit
