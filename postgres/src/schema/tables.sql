-- Keys and values are opaque to the database. Each value ends with a checksum of itself and its key.

do $$ begin
    -- "if not exists" would need the right to create schemas even where this one was made for us.
    if to_regnamespace('faasfs') is null then
        create schema faasfs;
    end if;
end $$;

create table faasfs.settings (
    is_only_row boolean primary key default true check (is_only_row),
    schema_version integer not null,
    -- Names the store in its bucket.
    id text not null default to_hex((random() * 2 ^ 52)::bigint),
    blobs text
);
insert into faasfs.settings (schema_version) values (1);

create sequence faasfs.volume_numbers;

-- A volume's row is its head. An append changes no indexed column, so it stays on its page.
create table faasfs.volumes (
    number bigint primary key,
    -- Null: deleted, and waiting for its space to be freed.
    name bytea unique,
    history bigint not null,
    -- When the server that this history began on was started.
    server timestamptz not null,
    -- Pairs of a history and its last version, newest first.
    ancestors bigint[] not null default '{}',
    version bigint not null,
    appends bigint not null,
    horizon bigint not null,
    kept bigint[] not null,
    state bytea not null,
    reserved_by bigint,
    reserved_until timestamptz
) with (fillfactor = 10, toast_tuple_target = 8160);

create table faasfs.rows (
    volume bigint not null,
    version bigint not null,
    key bytea not null,
    value bytea not null
);
create unique index rows_by_key on faasfs.rows (volume, key, version desc);
alter table faasfs.rows replica identity using index rows_by_key;
-- The condition keeps the planner from choosing it for any query that does not repeat it.
create index rows_by_version on faasfs.rows (volume, version) where version > 0;

create table faasfs.log (
    volume bigint,
    version bigint,
    page integer,
    value bytea not null,
    primary key (volume, version, page)
);

create table faasfs.fates (
    volume bigint,
    -- Null: barred.
    version bigint,
    id bytea,
    checksum bytea not null,
    constraint one_fate_for_each_id primary key (volume, id)
);
create index fates_by_version on faasfs.fates (volume, version) where version is not null;

-- Volume 0 stands for the whole store.
create table faasfs.facts (
    volume bigint,
    key bytea,
    value bytea not null,
    primary key (volume, key)
);

create table faasfs.blobs (
    volume bigint,
    version bigint,
    index integer,
    value bytea not null,
    primary key (volume, version, index)
);
alter table faasfs.blobs alter value set storage external;

create table faasfs.packs (
    id bytea primary key,
    bytes integer not null,
    is_in_bucket boolean not null,
    state text not null check (state in ('staged', 'named', 'doomed')),
    -- When a staged pack becomes an orphan, or a doomed one may be removed.
    due timestamptz,
    -- The commit that named it.
    volume bigint,
    version bigint
);
create index packs_by_due on faasfs.packs (due) where due is not null;
create index packs_by_volume on faasfs.packs (volume, id) where volume is not null;

-- The frames of the packs that are not in the bucket.
create table faasfs.frames (
    pack bytea,
    number integer,
    value bytea not null,
    primary key (pack, number)
);
alter table faasfs.frames alter value set storage external;
