"""The argument checks, under their earlier name."""

from arrival_mhe.base.checks import *  # noqa: F403
