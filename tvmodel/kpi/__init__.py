"""Why a KPI moved."""
