"""No base class declares the optional methods of a law, so a type checker cannot compare them."""

import gc
import inspect

import jaxmc as mc
from jaxmc._distributions.abilities.optional import OptionalMethod


def descendants(base):
    return {cls for child in base.__subclasses__() for cls in (child, *descendants(child))}


def test_each_optional_method_has_a_law_and_the_same_arguments_there():
    methods = [found for found in gc.get_objects() if type(found) is OptionalMethod]
    assert methods
    for method in methods:
        laws = [law for law in descendants(mc.Distribution) if method.name in vars(law)]
        assert laws and not hasattr(mc.Distribution, method.name), method.name
        arguments = list(inspect.signature(method.default).parameters)[1:]
        for law in laws:
            own = vars(law)[method.name]
            found = list(inspect.signature(own).parameters)[1:] if callable(own) else []
            assert found == arguments, (law, method.name)
