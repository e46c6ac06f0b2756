-- A null value removes its fact.
create function faasfs.set_facts(_volume bigint, _keys bytea[], _values bytea[]) returns void
language plpgsql as $$
begin
    perform faasfs.require_durability();
    delete from faasfs.facts where volume = _volume and key = any (array(
        select key from unnest(_keys, _values) fact (key, value) where value is null
    ));
    insert into faasfs.facts
    select _volume, key, value from unnest(_keys, _values) fact (key, value) where value is not null
    on conflict (volume, key) do update set value = excluded.value;
end $$;

-- What an append does that has lost. It returns how many seconds another backend's reservation
-- has left, and if there is none makes one of _seconds.
create function faasfs.reserve(_volume bigint, _history bigint, _backend bigint, _seconds float8)
returns float8 language plpgsql as $$
declare
    head faasfs.volumes := faasfs.current_head(_volume, _history);
begin
    perform set_config('synchronous_commit', 'off', true);
    if head.reserved_by <> _backend and head.reserved_until > clock_timestamp() then
        return extract(epoch from head.reserved_until - clock_timestamp());
    elsif _seconds > 0 then
        update faasfs.volumes
        set reserved_by = _backend, reserved_until = clock_timestamp() + make_interval(secs => _seconds)
        where number = _volume
            and (reserved_by is null or reserved_by = _backend or reserved_until <= clock_timestamp());
    end if;
    return 0;
end $$;

-- Returns null if the group was added, and otherwise what reserve does. The lock on the volume's
-- row orders appends, and an id that has a fate violates one_fate_for_each_id.
create function faasfs.append(
    _volume bigint, _history bigint, _backend bigint, _reserve_seconds float8,
    _version bigint, _appends bigint, _horizon bigint, _kept bigint[], _state bytea,
    _fate_versions bigint[], _fate_ids bytea[], _fate_checksums bytea[],
    _row_versions bigint[], _row_keys bytea[], _row_values bytea[],
    _page_versions bigint[], _page_numbers integer[], _page_values bytea[],
    _blob_versions bigint[], _blob_indexes integer[], _blob_values bytea[],
    _pack_versions bigint[], _pack_ids bytea[], _fact_keys bytea[], _fact_values bytea[]
) returns float8 language plpgsql as $$
begin
    update faasfs.volumes
    set version = _version, appends = _appends, horizon = _horizon, kept = _kept, state = _state,
        reserved_by = null
    where number = _volume and history = _history and server = pg_postmaster_start_time()
        and name is not null and appends = _appends - 1
        and (reserved_by is null or reserved_by = _backend or reserved_until <= clock_timestamp());
    if not found then
        return faasfs.reserve(_volume, _history, _backend, _reserve_seconds);
    end if;
    if current_setting('synchronous_commit') <> 'on' then
        perform faasfs.require_durability();
    end if;

    insert into faasfs.fates
    select _volume, unnest(_fate_versions), unnest(_fate_ids), unnest(_fate_checksums);
    insert into faasfs.rows
    select _volume, unnest(_row_versions), unnest(_row_keys), unnest(_row_values);
    insert into faasfs.log
    select _volume, unnest(_page_versions), unnest(_page_numbers), unnest(_page_values);
    if cardinality(_blob_indexes) > 0 then
        insert into faasfs.blobs
        select _volume, unnest(_blob_versions), unnest(_blob_indexes), unnest(_blob_values);
    end if;
    if cardinality(_fact_keys) > 0 then
        perform faasfs.set_facts(_volume, _fact_keys, _fact_values);
    end if;
    if cardinality(_pack_ids) > 0 then
        perform faasfs.name_packs(_volume, _pack_versions, _pack_ids);
    end if;
    return null;
end $$;

-- The lock on a pack's row decides between its commit and its removal.
create function faasfs.name_packs(_volume bigint, _versions bigint[], _ids bytea[]) returns void
language plpgsql as $$
declare
    pack record;
begin
    for pack in select unnest(_ids) as id, unnest(_versions) as version loop
        update faasfs.packs set state = 'named', due = null, volume = _volume, version = pack.version
        where id = pack.id and state = 'staged';
        if not found then
            raise 'the data that was staged for this commit has been removed or lost';
        end if;
    end loop;
end $$;

-- With _frames null, the pack is about to go to the bucket. Otherwise it need not wait for the
-- disk: the append that names it will.
create function faasfs.stage_pack(_id bytea, _bytes integer, _frames bytea[], _seconds float8)
returns void language plpgsql as $$
begin
    perform set_config('synchronous_commit', case when _frames is null then 'on' else 'off' end, true);
    insert into faasfs.packs (id, bytes, is_in_bucket, state, due)
    values (_id, _bytes, _frames is null, 'staged', now() + make_interval(secs => _seconds))
    on conflict do nothing;
    if found then
        insert into faasfs.frames
        select _id, generate_series(0, cardinality(_frames) - 1), unnest(_frames);
    end if;
end $$;

create function faasfs.renew_packs(_ids bytea[], _seconds float8) returns void
language plpgsql as $$
begin
    update faasfs.packs set due = now() + make_interval(secs => _seconds) where id = any (array(
        select id from faasfs.packs where id = any (_ids) and state = 'staged' for update skip locked
    ));
end $$;
