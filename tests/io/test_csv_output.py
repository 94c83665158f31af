import numpy as np
import pandas as pd

from regen_jax.io.csv_output import write_csv


def test_a_table_is_written_as_pandas_would(tmp_path):
    numbers = np.resize([0.1, 1 / 3, -0.0, 1e22, 1e-30, np.nan, -np.inf], 10_001)
    columns = {
        'θ, "raw"': numbers,
        "single": numbers.astype(np.float32),
        "row": np.arange(len(numbers)),
        "identified": numbers > 0,
    }
    write_csv(tmp_path / "table.csv", columns)
    expected = pd.DataFrame(columns).to_csv(index=False).encode()
    assert (tmp_path / "table.csv").read_bytes() == expected
