"""Whatever a sales file holds, it is read or refused in words."""

import contextlib

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from edp_gym import ModelError
from edp_gym.inventory.sales.options import ReadOptions
from edp_gym.inventory.sales.sales_file import Sales

KINDS = [
    ["2024-01-01", "2024-01-02", "2024-01-09", "2024-02-01", "2024-03-01", "1900-01-01"],
    ["01/02/2024", "02/02/2024", "03/04/24", "13/01/2024", "01/13/2024", "Jan-24", "Feb 24"],
    ["1", "2", "3", "4", "0", "7"],
    ["5", "0", "-2", "2.5", "9 pcs", "3 kg", "-", "", "45320", "20240105", "2024"],
    ["mug", "Mug", "plate", "Total", "", "#1001", "W1", "W2", "Jan", "Feb", "Mar"],
]
HEADINGS = ["date", "qty", "item", "store", "week", "year", "month", "price", "", "x", *KINDS[0]]


@st.composite
def tables(draw):
    kinds = draw(st.lists(st.sampled_from(KINDS), min_size=1, max_size=5))
    header = draw(st.tuples(*(st.sampled_from(HEADINGS) for _ in kinds)))
    rows = draw(st.lists(st.tuples(*map(st.sampled_from, kinds)), max_size=14))
    return "\n".join(map(",".join, [header, *rows]))


READINGS = st.builds(
    ReadOptions,
    column=st.sampled_from([None, None, 2]),
    period=st.sampled_from([None, None, "day", "week", "month"]),
    missing=st.sampled_from([None, "zero", "skip"]),
    returns=st.sampled_from([None, "net", "drop"]),
    drop_bad_dates=st.booleans(),
) | st.builds(ReadOptions, count_rows=st.just(True), drop_bad_dates=st.booleans())


@settings(max_examples=300)
@given(text=tables(), reading=READINGS)
@example(text="date,qty\n02/02/2024,1\n2/2/24,2\n01/02/2024,3", reading=ReadOptions())
@example(text="qty\n-2", reading=ReadOptions(returns="drop"))
def test_it_gives_demands_or_a_model_error(tmp_path_factory, text, reading):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_text(text)
    with contextlib.suppress(ModelError):
        sales = Sales(path, reading)
        for label in sales.labels:
            with contextlib.suppress(ModelError):
                values = sales.history(label).values
                assert len(values)
                assert np.isfinite(values).all()
                assert values.min() >= 0
