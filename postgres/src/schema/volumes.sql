-- Every call of a backend is one call of a function, and so one transaction and one round trip.
-- A stable function sees one snapshot throughout, so what it checks holds for what it reads.

create function faasfs.require_primary() returns void stable language plpgsql as $$
begin
    if pg_is_in_recovery() then
        raise read_only_sql_transaction using message = 'the server is a standby';
    end if;
end $$;

-- Makes this transaction wait for the disk and for any synchronous standby.
create function faasfs.require_durability() returns void language plpgsql as $$
begin
    if current_setting('synchronous_commit') not in ('on', 'remote_apply') then
        perform set_config('synchronous_commit', 'on', true);
    end if;
end $$;

-- Another server than the one that a history began on may lack its newest commits.
create function faasfs.current_head(_volume bigint, _history bigint) returns faasfs.volumes
stable language plpgsql as $$
declare
    head faasfs.volumes;
begin
    select * into head from faasfs.volumes where number = _volume;
    if head.name is null or head.history <> _history or head.server <> pg_postmaster_start_time() then
        perform faasfs.require_primary();
        raise sqlstate 'FS001' using message = 'the volume was deleted, or its history has changed';
    end if;
    return head;
end $$;

create function faasfs.find_volume(_name bytea, _new_history bigint)
returns table (number bigint, history bigint, ancestors bigint[]) language plpgsql as $$
begin
    perform faasfs.require_durability();
    update faasfs.volumes v
    set history = _new_history, server = pg_postmaster_start_time(), reserved_by = null,
        ancestors = array[v.history, v.version] || v.ancestors[:30]
    where v.name = _name and v.server <> pg_postmaster_start_time();
    return query select v.number, v.history, v.ancestors from faasfs.volumes v where v.name = _name;
end $$;

create function faasfs.list_volumes()
returns table (number bigint, history bigint, ancestors bigint[], name bytea, is_current boolean)
stable language plpgsql as $$
begin
    perform faasfs.require_primary();
    return query
    select v.number, v.history, v.ancestors, v.name, v.server = pg_postmaster_start_time()
    from faasfs.volumes v where v.name is not null order by v.name;
end $$;

create function faasfs.new_volume_number() returns bigint language sql as $$
    select nextval('faasfs.volume_numbers')
$$;

create function faasfs.create_volume(
    _volume bigint, _history bigint, _name bytea,
    _version bigint, _appends bigint, _horizon bigint, _kept bigint[], _state bytea,
    _keys bytea[], _values bytea[]
) returns void language plpgsql as $$
begin
    perform faasfs.require_durability();
    insert into faasfs.volumes (number, name, history, server, version, appends, horizon, kept, state)
    values (_volume, _name, _history, pg_postmaster_start_time(),
        _version, _appends, _horizon, _kept, _state)
    on conflict do nothing;
    if found then
        insert into faasfs.rows select _volume, _version, unnest(_keys), unnest(_values);
    end if;
end $$;

create function faasfs.delete_volume(_volume bigint, _history bigint) returns void
language plpgsql as $$
begin
    perform faasfs.require_durability();
    if exists (select from faasfs.volumes where number = _volume and name is not null) then
        perform faasfs.current_head(_volume, _history);
        update faasfs.volumes set name = null where number = _volume;
    end if;
end $$;

-- The head, and what has been written after version _known if that is little.
create function faasfs.head(
    _volume bigint, _history bigint, _known bigint,
    out _version bigint, out _appends bigint, out _horizon bigint, out _kept bigint[], out _state bytea,
    out _row_versions bigint[], out _row_keys bytea[], out _row_values bytea[],
    out _page_versions bigint[], out _page_values bytea[]
) stable language plpgsql as $$
declare
    head faasfs.volumes := faasfs.current_head(_volume, _history);
begin
    _version := head.version;
    _appends := head.appends;
    _horizon := head.horizon;
    _kept := head.kept;
    _state := head.state;
    -- Behind the horizon, a removal may have been collected together with the row that it removed.
    if _known >= _horizon and _version - _known between 1 and 1024 then
        select * into _row_versions, _row_keys, _row_values, _page_versions, _page_values
        from faasfs.written_after(_volume, _known);
    end if;
end $$;

-- Nulls instead of too many rows or pages, and instead of a large value.
create function faasfs.written_after(
    _volume bigint, _known bigint,
    out _row_versions bigint[], out _row_keys bytea[], out _row_values bytea[],
    out _page_versions bigint[], out _page_values bytea[]
) stable language plpgsql as $$
begin
    select coalesce(array_agg(version), '{}'), coalesce(array_agg(key), '{}'),
        coalesce(array_agg(case when length(value) <= 2048 then value end), '{}')
    into _row_versions, _row_keys, _row_values
    from (
        select * from faasfs.rows where volume = _volume and version > 0 and version > _known
        order by version limit 2049
    ) recent having count(*) <= 2048;

    select array_agg(version), array_agg(case when length(value) <= 4096 then value end)
    into _page_versions, _page_values
    from (
        select * from faasfs.log where volume = _volume and version > _known
        order by version, page limit 257
    ) recent having count(*) <= 256;
end $$;
