"""Problems of many small parts that share limits."""
