"""Reads OpenMetrics text with the Prometheus project's own strict parser."""

import sys

from prometheus_client.openmetrics.parser import text_string_to_metric_families

families = list(text_string_to_metric_families(sys.stdin.read()))
sys.exit(0 if len(families) >= 5 else f"only {len(families)} families")
