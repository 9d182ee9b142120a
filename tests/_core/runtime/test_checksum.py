"""The compiled checksum is the one that the manual defines."""

import zlib

from hypothesis import example, given
from hypothesis import strategies as st

from basin._core.runtime.checksum import RowCheck, checksum

CELLS = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary(max_size=40)


def text_of(cell):
    if isinstance(cell, bytes):
        return cell
    return f"{(cell + 0.0).hex() if isinstance(cell, float) else cell};".encode()


@given(st.lists(CELLS, max_size=10).map(tuple))
@example((0, 2**63 - 1, 2**63, -0.0, 5e-324, 1.0, 0.5, -1.5, 1e299, bytes(range(256)) * 9))
def test_it_is_zlibs_of_the_cells_text(row):
    crc = zlib.crc32(b"".join(map(text_of, row)))
    assert checksum(row) == crc
    check = RowCheck(keeps=True)
    assert (check(*row, crc), check(*row, crc ^ 1), check()) == (True, False, False)
    assert (check.count, len(check.kept)) == (3, 3)
