import pytest

# Here, since tests in other folders import the bench before this one's conftest is read.
pytest.register_assert_rewrite("tests.radio.soapy.bench")
