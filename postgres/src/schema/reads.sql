-- A scan returns one page, which ends at _count items or once it holds _bytes of values.

-- Returns the last version up to which every row after _at is still stored.
create function faasfs.require_version(_volume bigint, _history bigint, _at bigint) returns bigint
stable language plpgsql as $$
declare
    head faasfs.volumes := faasfs.current_head(_volume, _history);
begin
    if _at > head.version then
        raise 'version % is newer than the head, %', _at, head.version;
    elsif _at < head.horizon and _at <> all (head.kept) then
        raise sqlstate 'FS002' using message = 'the version has been collected', detail = _at;
    end if;
    return case when _at < head.horizon then _at else head.version end;
end $$;

-- newest_through is the last version at which the answer is known to hold.
create function faasfs.find_rows(_volume bigint, _history bigint, _at bigint, _keys bytea[])
returns table (key bytea, version bigint, value bytea, newest_through bigint)
stable language plpgsql as $$
declare
    last bigint := faasfs.require_version(_volume, _history, _at);
begin
    return query
    select asked, hit.version, hit.value, case
        when _at < last and (
            select r.version from faasfs.rows r where r.volume = _volume and r.key = asked
            order by r.version desc limit 1
        ) > _at then _at else last end
    from unnest(_keys) asked left join lateral (
        select r.version, r.value from faasfs.rows r
        where r.volume = _volume and r.key = asked and r.version <= _at
        order by r.version desc limit 1
    ) hit on true;
end $$;

-- It steps from key to key, so a key's old versions cost nothing.
create function faasfs.scan_rows(
    _volume bigint, _history bigint, _at bigint, _from bytea, _until bytea,
    _count integer, _bytes integer
) returns table (key bytea, version bigint, value bytea) stable language plpgsql as $$
begin
    perform faasfs.require_version(_volume, _history, _at);
    return query
    with recursive page as ((
        select r.key, r.version, r.value, 1 as count, length(r.value) as bytes from faasfs.rows r
        where r.volume = _volume and r.key >= _from and r.key < _until and r.version <= _at
        order by r.key, r.version desc limit 1
    ) union all (
        select step.*, page.count + 1, page.bytes + length(step.value) from page, lateral (
            select r.key, r.version, r.value from faasfs.rows r
            where r.volume = _volume and r.key > page.key and r.key < _until and r.version <= _at
            order by r.key, r.version desc limit 1
        ) step where page.count < _count and page.bytes < _bytes
    ))
    select page.key, page.version, page.value from page;
end $$;

create function faasfs.scan_versions(
    _volume bigint, _history bigint, _last_key bytea, _last_version bigint,
    _count integer, _bytes integer
) returns table (key bytea, version bigint, value bytea) stable language plpgsql as $$
begin
    perform faasfs.current_head(_volume, _history);
    for key, version, value in (
        select r.key, r.version, r.value from faasfs.rows r
        where r.volume = _volume and r.key = _last_key and r.version < _last_version
        order by r.version desc
    ) union all (
        select r.key, r.version, r.value from faasfs.rows r
        where r.volume = _volume and r.key > _last_key order by r.key, r.version desc
    ) limit _count loop
        return next;
        _bytes := _bytes - length(value);
        exit when _bytes <= 0;
    end loop;
end $$;

create function faasfs.scan_log(
    _volume bigint, _history bigint, _version bigint, _page integer, _last bigint,
    _count integer, _bytes integer
) returns table (version bigint, page integer, value bytea) stable language plpgsql as $$
begin
    perform faasfs.current_head(_volume, _history);
    for version, page, value in
        select l.version, l.page, l.value from faasfs.log l
        where l.volume = _volume and l.version between _version and _last
            and (l.version > _version or l.page > _page)
        order by l.version, l.page limit _count
    loop
        return next;
        _bytes := _bytes - length(value);
        exit when _bytes <= 0;
    end loop;
end $$;

create function faasfs.scan_facts(
    _volume bigint, _history bigint, _from bytea, _until bytea, _count integer, _bytes integer
) returns table (key bytea, value bytea) stable language plpgsql as $$
begin
    if _volume = 0 then
        perform faasfs.require_primary();
    else
        perform faasfs.current_head(_volume, _history);
    end if;
    for key, value in
        select f.key, f.value from faasfs.facts f
        where f.volume = _volume and f.key >= _from and f.key < _until order by f.key limit _count
    loop
        return next;
        _bytes := _bytes - length(value);
        exit when _bytes <= 0;
    end loop;
end $$;

create function faasfs.find_fate(_volume bigint, _history bigint, _id bytea)
returns table (version bigint, checksum bytea) stable language plpgsql as $$
begin
    perform faasfs.current_head(_volume, _history);
    return query select f.version, f.checksum from faasfs.fates f where f.volume = _volume and f.id = _id;
end $$;

create function faasfs.find_blobs(_volume bigint, _history bigint, _versions bigint[], _indexes integer[])
returns table (version bigint, index integer, value bytea) stable language plpgsql as $$
begin
    perform faasfs.current_head(_volume, _history);
    return query
    select hit.* from unnest(_versions, _indexes) asked (version, index), lateral (
        select b.version, b.index, b.value from faasfs.blobs b
        where b.volume = _volume and b.version = asked.version and b.index = asked.index limit 1
    ) hit;
end $$;

-- For a pack that is in the bucket, its size instead of its frames.
create function faasfs.find_frames(_volume bigint, _history bigint, _packs bytea[], _numbers integer[])
returns table (pack bytea, number integer, value bytea, bytes_in_bucket integer)
stable language plpgsql as $$
begin
    perform faasfs.current_head(_volume, _history);
    return query
    select asked.pack, asked.number,
        (select f.value from faasfs.frames f where f.pack = asked.pack and f.number = asked.number),
        (select p.bytes from faasfs.packs p where p.id = asked.pack and p.is_in_bucket)
    from unnest(_packs, _numbers) asked (pack, number);
end $$;
