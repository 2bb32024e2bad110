-- One row for each table and partition behind each cache. It takes no lock on any of them.
-- `watched` is put in front of it: the cache's number, the table's name and the key's columns.
tree (cache, oid, link) AS (
    SELECT cache, to_regclass(name)::oid, '' FROM watched
    UNION ALL
    SELECT cache, inhrelid, i.xmin::text FROM tree JOIN pg_inherits i ON inhparent = tree.oid
)
SELECT cache,
       c.oid,
       format('%I.%I', n.nspname, c.relname),
       c.relkind IN ('r', 'p') AND c.relpersistence = 'p',
       link = '' OR NOT c.relispartition,
       -- A catalog row's xmin changes with every DDL statement that touches it, and with no vacuum.
       concat_ws(' ', c.oid, c.xmin, link, identity.indexrelid, attribute.versions),
       (SELECT min(k) FROM unnest(columns) k WHERE k <> ALL (coalesce(attribute.plain, '{}'))),
       c.relkind = 'p' OR c.relreplident = 'f' OR columns <@ identity.names,
       -- From version 18, an update fails if the identity has a generated column that is not published.
       c.relkind = 'r' AND current_setting('server_version_num')::int >= 180000
           AND attribute.generated && CASE c.relreplident WHEN 'f' THEN attribute.generated ELSE identity.names END
FROM tree
JOIN watched USING (cache)
JOIN pg_class c ON c.oid = tree.oid
JOIN pg_namespace n ON n.oid = c.relnamespace
CROSS JOIN LATERAL (
    SELECT string_agg(a.xmin::text, ' ' ORDER BY attnum) AS versions,
           array_agg(attname::text) FILTER (WHERE attgenerated = '') AS plain,
           array_agg(attname::text) FILTER (WHERE attgenerated <> '') AS generated
    FROM pg_attribute a
    WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
) attribute
LEFT JOIN LATERAL (
    SELECT indexrelid,
           ARRAY(SELECT attname::text FROM pg_attribute
                 WHERE attrelid = c.oid AND attnum = ANY (indkey[0:indnkeyatts - 1])) AS names
    FROM pg_index
    WHERE indrelid = c.oid AND indisvalid AND indimmediate
      AND CASE c.relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END
    LIMIT 1
) identity ON true
ORDER BY cache, c.oid, link
