import numpy as np
import pytest

from jaxmc._results.printing import format_number, format_values


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (2.211740, 0.00133, "2.2117 ± 0.0013"),
        (-0.00001, 0.00996, "0.000 ± 0.010"),
        (5.22170e-5, 3.9e-8, "(5.2217 ± 0.0039)e-05"),
        (123456.0, 2345.0, "(1.235 ± 0.023)e+05"),
        (1234.56, 23.4, "1235 ± 23"),
        (0.1, 0.0, "0.1 ± 0"),
        (1.4814812, 1e-10, "1.481481 ± 1.0e-10"),
        (np.nan, np.nan, "nan ± nan"),
    ],
)
def test_numbers(value, stderr, text):
    assert format_number(np.float32(value), stderr) == text


def test_structures():
    values = {"a": np.array([1.0, 2.0]), "z": np.complex64(0.5 - 0.25j)}
    text = format_values(values, {"a": np.array([0.1, 0.01]), "z": np.float32(0.012)})
    assert text == "{'a': [1.00 ± 0.10, 2.000 ± 0.010], 'z': (0.500-0.250j) ± 0.012}"
    assert len(format_values(np.ones(1000), np.ones(1000))) < 120
