"""What we rely on in patsy beyond its public names. A failure here means that patsy changed."""

import patsy
import patsy.builtins
from samples import close

from ssinference.formula import patsy_adapter as adapter


def test_the_syntax_tree_has_operators_factors_and_their_places():
    tree = adapter.syntax_tree("y ~ a*f( b ) - 1")
    response, right = tree.operands
    product, one = right.operands
    assert [(n.symbol, n.start) for n in (tree, right, product)] == [("~", 2), ("-", 13), ("*", 5)]
    assert [(n.symbol, n.start) for n in product.operands] == [("a", 4), ("f(b)", 6)]
    assert [node.is_factor for node in (response, product, one)] == [True, False, False]
    assert [term.name() for term in product.terms()] == ["a", "f(b)", "a:f(b)"]
    assert adapter.describe(tree).describe() == "y ~ 0 + a + f(b) + a:f(b)"
    assert len(adapter.syntax_tree("a + b").operands) == 1


def test_the_arguments_of_C_can_be_read_back():
    marked = adapter.as_categorical(patsy.builtins.C([2, 1], patsy.Sum, levels=[1, 2]))
    assert (marked.data, marked.contrast, marked.levels) == ([2, 1], patsy.Sum, [1, 2])
    assert adapter.as_categorical([2, 1]) is None


def test_a_contrast_has_a_row_a_level():
    close(adapter.contrast_matrix(None, ["a", "b"]), [[0], [1]])
    close(adapter.contrast_matrix(patsy.Sum, ["a", "b"]), [[1], [-1]])


def test_a_stateful_transform_names_its_class():
    centre = adapter.transform_class(patsy.center)()
    centre.memorize_chunk([1.0, 3.0])
    centre.memorize_finish()
    close(centre.transform([5.0]), [3])
    assert adapter.transform_class(len) is None
