// `make lint` turns this type, from Grafana's published schema, into a JSON Schema and validates the dashboards by it.

import type { Dashboard } from "@grafana/schema";

export type DashboardFile = Dashboard;
