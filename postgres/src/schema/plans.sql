-- A function's plans are made once for each connection, perhaps while the tables are empty, and
-- must still be good when they are huge. Settings slow a call, so the simplest functions have none.
do $$
declare
    name regprocedure;
begin
    for name in
        select oid from pg_proc where pronamespace = 'faasfs'::regnamespace
            and proname not in (
                'head', 'current_head', 'require_primary', 'require_durability', 'require_version',
                'begin_removal'
            )
    loop
        execute format('alter function %s set plan_cache_mode = force_generic_plan
            set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off set jit = off', name);
        -- A backend gives a statement up after 60 s, which one that waits for a lock never notices.
        execute format('alter function %s set lock_timeout = 50000', name);
    end loop;
end $$;
