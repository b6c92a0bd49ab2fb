"""What cancelling does for the link: the far end's packets, before and after."""

from sdrsic.assess.link import LinkReport, Reception, assess_link

__all__ = ["LinkReport", "Reception", "assess_link"]
