"""The named pipelines."""

import jrcup_framework as jf


def auto() -> jf.Pipeline:
    """Uses what the capture declares, tries richer models where the residual asks for them, and keeps the simplest."""
    return jf.PipelineBuilder().estimator("matched-search").refiner("model-choice").localizer("joint-fit").build()


def paper() -> jf.Pipeline:
    """The paper's method: tensor ESPRIT, least squares, grid search."""
    return jf.PipelineBuilder().estimator("tensor-esprit").refiner("trust-region-ls").localizer("grid-search").build()


def somp() -> jf.Pipeline:
    """The paper's baseline: SOMP, least squares, grid search."""
    return jf.PipelineBuilder().estimator("somp").refiner("trust-region-ls").localizer("grid-search").build()


def ml() -> jf.Pipeline:
    """Maximum likelihood for two paths, with any beams and any number of links."""
    return jf.PipelineBuilder().estimator("matched-search").refiner("maximum-likelihood").localizer("joint").build()


def multipath() -> jf.Pipeline:
    """`ml`, with the echoes fitted too wherever two paths do not explain the data."""
    builder = jf.PipelineBuilder().estimator("matched-search").refiner("maximum-likelihood")
    return builder.refiner("multipath").localizer("joint").build()


def coupling_aware() -> jf.Pipeline:
    """Maximum likelihood through the known mutual coupling of the RIS."""
    return jf.PipelineBuilder().estimator("matched-search").refiner("coupled").localizer("joint").build()


def _baseline(estimator: str) -> jf.Pipeline:
    """No refiner follows, so the result is the estimator's own."""
    return jf.PipelineBuilder().estimator(estimator).localizer("joint").build()


def fft() -> jf.Pipeline:
    """A baseline: zero-padded FFTs, then the joint localizer."""
    return _baseline("fft")


def omp() -> jf.Pipeline:
    """A baseline: orthogonal matching pursuit, then the joint localizer."""
    return _baseline("omp")


def nomp() -> jf.Pipeline:
    """A baseline: Newtonized OMP, then the joint localizer."""
    return _baseline("nomp")


def sage() -> jf.Pipeline:
    """A baseline: SAGE, then the joint localizer."""
    return _baseline("sage")


def music() -> jf.Pipeline:
    """A baseline: MUSIC, then the joint localizer."""
    return _baseline("music")
