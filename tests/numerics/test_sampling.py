import pytest
from scipy.stats import qmc

from ocp.numerics.sampling import unit_sample


@pytest.mark.parametrize(("count", "dimension", "seed"), [(2, 1, 0), (400, 36, 0), (17, 4, 123)])
def test_the_latin_hypercube_is_that_which_stored_journals_have(count, dimension, seed):
    theirs = qmc.LatinHypercube(dimension, rng=seed).random(count)
    assert (unit_sample("lhs", count, dimension, seed) == theirs).all()
