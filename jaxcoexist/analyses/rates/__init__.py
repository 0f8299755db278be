"""Invasion rates and the outcomes that their signs give."""
