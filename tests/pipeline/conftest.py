from ..workspace_fixtures import *  # noqa: F403
