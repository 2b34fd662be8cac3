"""Each model's result declares its fields, for `dir()`, an editor and a type checker."""

from inspect import get_annotations

import pytest

from mhsolve.models import MODELS, module_of
from mhsolve.models.typing import AnyResult
from tests.support import solved

EXAMPLES = {
    "moral-hazard": ("karaivanov", "recommendations"),
    "screening": ("monopoly", "types"),
    "clubs": ("clubs", "masses"),
    "repeated": ("repeated", "policy"),
}


@pytest.mark.parametrize("model", MODELS)
def test_every_field_of_the_json_is_a_declared_attribute(model):
    file, own = EXAMPLES[model]
    result = solved(file)
    fields = result.to_dict().keys() - {"format", "version"}
    declared = {name for base in type(result).__mro__ for name in get_annotations(base)}
    assert own in fields and fields <= declared & set(dir(result))
    with pytest.raises(AttributeError, match="objectve"):
        _ = result.objectve
    with pytest.raises(TypeError, match="declares no field"):
        type(result).of(title="", model=model, method="lp", status="optimal", unheard_of=1)


@pytest.mark.parametrize("model", MODELS)
def test_a_type_checker_knows_the_fields_of_every_model(model):
    assert issubclass(AnyResult, module_of(model, "result").RESULT)
