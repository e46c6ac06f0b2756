-- A removal that a crash undoes is done again, so few of these wait for the disk. Those that
-- return a boolean remove one batch, and say whether there may be more.

create function faasfs.begin_removal(_volume bigint, _history bigint) returns void
language plpgsql as $$
begin
    perform faasfs.current_head(_volume, _history), set_config('synchronous_commit', 'off', true);
end $$;

create function faasfs.remove_rows(_volume bigint, _history bigint, _keys bytea[], _versions bigint[])
returns void language plpgsql as $$
begin
    perform faasfs.begin_removal(_volume, _history);
    delete from faasfs.rows where ctid = any (array(
        select (
            select ctid from faasfs.rows r
            where r.volume = _volume and r.key = asked.key and r.version = asked.version
        ) from unnest(_keys, _versions) asked (key, version)
    ));
end $$;

create function faasfs.remove_log(_volume bigint, _history bigint, _last bigint) returns boolean
language plpgsql as $$
declare
    had_pages boolean;
begin
    perform faasfs.begin_removal(_volume, _history);
    delete from faasfs.log where ctid = any (array(
        select ctid from faasfs.log where volume = _volume and version <= _last
        order by version limit 8192
    ));
    had_pages := found;
    delete from faasfs.fates where ctid = any (array(
        select ctid from faasfs.fates where volume = _volume and version <= _last
        order by version limit 8192
    ));
    return found or had_pages;
end $$;

create function faasfs.list_blobs(
    _volume bigint, _history bigint, _version bigint, _index integer, _last bigint
) returns table (version bigint, index integer) stable language plpgsql as $$
begin
    perform faasfs.current_head(_volume, _history);
    return query
    select b.version, b.index from faasfs.blobs b
    where b.volume = _volume and b.version between _version and _last
        and (b.version > _version or b.index > _index)
    order by b.version, b.index limit 4096;
end $$;

create function faasfs.remove_blobs(_volume bigint, _history bigint, _versions bigint[], _indexes integer[])
returns void language plpgsql as $$
begin
    perform faasfs.begin_removal(_volume, _history);
    delete from faasfs.blobs where ctid = any (array(
        select (
            select ctid from faasfs.blobs b
            where b.volume = _volume and b.version = asked.version and b.index = asked.index
        ) from unnest(_versions, _indexes) asked (version, index)
    ));
end $$;

-- With each pack, the frames of it that the database holds.
create function faasfs.list_packs(_volume bigint, _history bigint, _after bytea, _last bigint)
returns table (id bytea, frames integer[]) stable language plpgsql as $$
begin
    perform faasfs.current_head(_volume, _history);
    return query
    select p.id, array(select f.number from faasfs.frames f where f.pack = p.id) from faasfs.packs p
    where p.volume = _volume and p.id > _after and p.version <= _last order by p.id limit 64;
end $$;

-- An object outlives its doom by _grace seconds, in case a failover undoes that.
create function faasfs.doom_packs(_ids bytea[], _state text, _grace float8) returns void
language plpgsql as $$
begin
    update faasfs.packs
    set state = 'doomed', volume = null, version = null,
        due = now() + make_interval(secs => case when is_in_bucket then _grace else 0 end)
    where id = any (_ids) and state = _state;
end $$;

create function faasfs.remove_packs(
    _volume bigint, _history bigint, _ids bytea[], _grace float8,
    _frame_packs bytea[], _frame_numbers integer[]
) returns void language plpgsql as $$
begin
    perform faasfs.begin_removal(_volume, _history);
    perform faasfs.doom_packs(_ids, 'named', _grace);
    delete from faasfs.frames where ctid = any (array(
        select (select ctid from faasfs.frames f where f.pack = asked.pack and f.number = asked.number)
        from unnest(_frame_packs, _frame_numbers) asked (pack, number)
    ));
end $$;

-- An object may exist with no record, if a failover lost that or the upload came very late.
create function faasfs.release_packs(_ids bytea[], _has_bucket boolean, _grace float8) returns void
language plpgsql as $$
begin
    perform set_config('synchronous_commit', 'off', true);
    insert into faasfs.packs (id, bytes, is_in_bucket, state)
    select unnest(_ids), 0, true, 'staged' where _has_bucket on conflict do nothing;
    perform faasfs.doom_packs(_ids, 'staged', _grace);
end $$;

create function faasfs.chores(out _has_deleted_volumes boolean, out _has_due_packs boolean, out _blobs text)
stable language plpgsql as $$
begin
    select exists (select from faasfs.volumes where name is null),
        exists (select from faasfs.packs where due <= now()), blobs
    into _has_deleted_volumes, _has_due_packs, _blobs from faasfs.settings where is_only_row;
end $$;

-- Dooms orphans, and lists packs that may be removed. It waits for a synchronous standby, so that
-- no object goes before its doom is safe.
create function faasfs.take_due_packs(_grace float8) returns table (id bytea, is_in_bucket boolean)
language plpgsql as $$
begin
    perform faasfs.require_durability();
    perform faasfs.doom_packs(array(
        select p.id from faasfs.packs p where p.due <= now() and p.state = 'staged'
        limit 1024 for update skip locked
    ), 'staged', _grace);
    return query
    update faasfs.packs taken set state = 'doomed' where taken.id = any (array(
        select p.id from faasfs.packs p where p.due <= now() and p.state = 'doomed'
        limit 32 for update skip locked
    )) returning taken.id, taken.is_in_bucket;
end $$;

create function faasfs.forget_packs(_ids bytea[]) returns void language plpgsql as $$
begin
    perform set_config('synchronous_commit', 'off', true);
    delete from faasfs.packs where id = any (_ids);
    delete from faasfs.frames where pack = any (_ids);
end $$;

create function faasfs.purge_deleted_volume(_grace float8) returns boolean language plpgsql as $$
declare
    deleted bigint;
    holder text;
    removed bigint;
    pack_ids bytea[];
begin
    perform set_config('synchronous_commit', 'off', true);
    select number into deleted from faasfs.volumes where name is null limit 1 for update skip locked;
    if not found then
        return false;
    end if;
    foreach holder in array array['rows', 'log', 'fates', 'facts', 'blobs'] loop
        execute format('delete from faasfs.%1$I where ctid = any (array(
            select ctid from faasfs.%1$I where volume = $1 limit 8192))', holder) using deleted;
        get diagnostics removed = row_count;
        if removed > 0 then
            return true;
        end if;
    end loop;
    pack_ids := array(select id from faasfs.packs where volume = deleted limit 8192);
    perform faasfs.doom_packs(pack_ids, 'named', _grace);
    delete from faasfs.volumes where number = deleted and cardinality(pack_ids) = 0;
    return true;
end $$;
