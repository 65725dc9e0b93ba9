"""The discrete problem on each mesh: cell matrices, their actions, data and transfers."""
