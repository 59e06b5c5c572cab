"""Statistics of statistics: aggregates within aggregates, linearized from their SQL."""
