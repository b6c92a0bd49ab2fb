from tests.radio.soapy.bench import bench  # noqa: F401
