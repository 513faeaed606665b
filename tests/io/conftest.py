from ..input_fixtures import *  # noqa: F403
