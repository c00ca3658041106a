"""A site for Rubin's Batch Processing Service that stays on this machine."""

from typing import Any

from parsl.executors import HighThroughputExecutor
from parsl.providers import LocalProvider

from lsst.ctrl.bps.parsl.configuration import get_bps_config_value
from lsst.ctrl.bps.parsl.sites import Local

__all__ = ["LoopbackSite"]

_LOOPBACK = "127.0.0.1"


class LoopbackSite(Local):
    """Parsl's local site, on loopback alone. Its setting ``cores`` is the number of jobs at once."""

    def get_address(self) -> str:
        """Return the address to listen on."""
        return _LOOPBACK

    def get_executors(self) -> list[Any]:
        """Return the one executor."""
        jobs = get_bps_config_value(self.site, "cores", int, required=True)
        return [
            HighThroughputExecutor(
                "local", provider=LocalProvider(), address=_LOOPBACK, max_workers_per_node=jobs
            )
        ]

    def get_parsl_config(self) -> Any:
        """Return Parsl's configuration, with usage tracking off."""
        config = super().get_parsl_config()
        config.usage_tracking = 0
        return config
