\echo Use "ALTER EXTENSION wisedb UPDATE" to load this file. \quit

-- From here to the closing mark, scripts/refresh_upgrade.py copies from sql/install/.

-- End of the copied statements.
