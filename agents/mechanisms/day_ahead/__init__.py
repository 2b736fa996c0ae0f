"""Planning a horizon by prices (exchange ADMM), and delivering it period by period."""
