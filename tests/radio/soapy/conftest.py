import pytest

pytest.register_assert_rewrite("tests.radio.soapy.bench")

from tests.radio.soapy.bench import bench  # noqa: E402, F401
