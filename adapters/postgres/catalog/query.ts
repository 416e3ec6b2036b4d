// One query for all that the catalog says about what a statement touches. It reads only system
// catalogs, so it waits for no lock on a table, and any role may run it.

/** The facts that the query gives, as one JSON array. Relations and functions go by their bare name. */
export type Fact =
  | [
      'relation',
      name: string,
      kind: string,
      key: [column: string, type: string][] | null,
      schema: string,
      columns: number,
    ]
  | ['parent', child: string, parent: string, isPartition: boolean]
  | [
      'uses',
      relation: string,
      through: 'view' | 'policy' | 'default',
      table: string | null,
      call: string | null,
    ]
  | ['rule', relation: string]
  | ['trigger', relation: string, name: string, call: string, events: number]
  | [
      'reference',
      parent: string,
      child: string,
      onDelete: string,
      onUpdate: string,
      to: string[],
      from: string[],
    ]
  | ['routine', name: string, reach: Reach, takesRow: boolean]

/** What a function can do: 0 is no table, 1 is read any, and 2 is write any too. */
export type Reach = 0 | 1 | 2

// No function of these extensions writes a table, or reads one of the app's.
const PURE_EXTENSIONS = `'uuid-ossp', 'pgcrypto', 'pg_trgm', 'unaccent', 'citext', 'hstore', 'ltree',
  'vector', 'fuzzystrmatch', 'btree_gin', 'btree_gist', 'intarray', 'cube', 'earthdistance', 'isn',
  'moddatetime', 'pg_uuidv7'`

const columns = (relation: string, numbers: string) => `(
  SELECT json_agg(CASE WHEN attgenerated = '' THEN attname ELSE '*' END ORDER BY attnum)
  FROM pg_attribute WHERE attrelid = ${relation} AND attnum = ANY (${numbers}))`

// Whatever comes with PostgreSQL itself has an oid below 16384.
const FACTS = `WITH routines AS (
  SELECT p.oid, p.proname,
    CASE
      WHEN p.oid < 16384 THEN
        (p.proname ~ '^((query|table|cursor|schema|database)_to_xml|ts_stat$|ts_rewrite$)')::int
      WHEN e.extname IN (${PURE_EXTENSIONS}) THEN 0
      WHEN e.extname = 'postgis' AND p.provolatile <> 'v' THEN 0
      WHEN e.extname IS NOT NULL AND p.provolatile = 'i' THEN 0
      WHEN p.provolatile = 'v' THEN 2
      ELSE 1
    END AS reach,
    p.oid >= 16384 AND p.pronargs > 0 AND
      EXISTS (SELECT FROM pg_type WHERE oid = p.proargtypes[0] AND typtype = 'c') AS takes_row
  FROM pg_proc p
  LEFT JOIN pg_depend d ON d.classid = 'pg_proc'::regclass AND d.objid = p.oid AND d.deptype = 'e'
  LEFT JOIN pg_extension e ON e.oid = d.refobjid
), owners (class, id, relation, through) AS (
  SELECT 'pg_rewrite'::regclass, r.oid, ev_class, 'view'
  FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class WHERE ev_type = '1' AND relkind = 'v'
  UNION ALL SELECT 'pg_policy'::regclass, oid, polrelid, 'policy' FROM pg_policy
  UNION ALL SELECT 'pg_attrdef'::regclass, oid, adrelid, 'default' FROM pg_attrdef
  UNION ALL SELECT 'pg_constraint'::regclass, oid, conrelid, 'default' FROM pg_constraint WHERE contype = 'c'
), relations AS NOT MATERIALIZED (
  SELECT * FROM pg_class WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND relpersistence <> 't'
), facts (fact) AS (
  SELECT json_build_array('relation', relname, relkind, (
    SELECT json_agg(json_build_array(attname,
      CASE WHEN attgenerated <> '' OR NOT coalesce(collisdeterministic, true) THEN ''
      ELSE base.typname END) ORDER BY attname)
    FROM pg_constraint k
    JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
    JOIN pg_type t ON t.oid = atttypid
    JOIN pg_type base ON base.oid = coalesce(nullif(t.typbasetype, 0), t.oid)
    LEFT JOIN pg_collation o ON o.oid = attcollation
    WHERE conrelid = c.oid AND contype = 'p'),
    (SELECT nspname FROM pg_namespace WHERE oid = relnamespace), relnatts)
  FROM relations c
  UNION ALL SELECT json_build_array('parent', c.relname, p.relname, c.relispartition)
  FROM pg_inherits JOIN relations c ON c.oid = inhrelid JOIN relations p ON p.oid = inhparent
  UNION ALL SELECT json_build_array('uses', owner, through, used, call) FROM (
    SELECT DISTINCT c.relname AS owner, through, t.relname AS used, coalesce(proname, oprname) AS call
    FROM owners JOIN relations c ON c.oid = relation
    JOIN pg_depend ON classid = class AND objid = id
    LEFT JOIN relations t ON refclassid = 'pg_class'::regclass AND t.oid = refobjid
      AND t.oid <> c.oid AND through <> 'default'
    LEFT JOIN pg_proc p ON refclassid = 'pg_proc'::regclass AND p.oid = refobjid
    LEFT JOIN pg_operator o ON refclassid = 'pg_operator'::regclass AND o.oid = refobjid
    WHERE coalesce(t.relname, proname, oprname) IS NOT NULL) uses
  UNION ALL SELECT json_build_array('rule', relname)
  FROM pg_rewrite JOIN relations c ON c.oid = ev_class WHERE ev_type <> '1'
  UNION ALL SELECT json_build_array('trigger', relname, tgname, proname, tgtype)
  FROM pg_trigger JOIN relations c ON c.oid = tgrelid JOIN pg_proc p ON p.oid = tgfoid
  WHERE NOT tgisinternal AND tgenabled <> 'D' AND proname !~ '^herdless_[0-9a-f]{16}$'
  UNION ALL SELECT json_build_array('reference', p.relname, c.relname, confdeltype, confupdtype,
    ${columns('confrelid', 'confkey')}, ${columns('conrelid', 'conkey')})
  FROM pg_constraint JOIN relations p ON p.oid = confrelid JOIN relations c ON c.oid = conrelid
  WHERE contype = 'f'
  UNION ALL SELECT json_build_array('routine', proname, max(reach), bool_or(takes_row))
  FROM routines GROUP BY proname
  UNION ALL SELECT json_build_array('routine', oprname, max(reach), false)
  FROM pg_operator JOIN routines r ON r.oid = oprcode GROUP BY oprname
)
SELECT json_agg(fact) FROM facts`

// A change to a row gives it another xmin, so this differs after any DDL. It is far quicker to get.
const VERSION = [
  'class',
  'proc',
  'operator',
  'trigger',
  'rewrite',
  'constraint',
  'policy',
  'attrdef',
  'inherits',
]
  .map((name) => `(SELECT count(*) || '.' || coalesce(sum(xmin::text::int8), 0) FROM pg_${name})`)
  .join(" || '.' || ")

export const CATALOG_TIMEOUT_MS = 60_000

/**
 * Gives the catalog's version and its facts as JSON. The facts are null if the version is still
 * `known`. The settings last for this query alone; compiling it would take longer than running it.
 */
export const catalogQuery = (known = '') => `SET LOCAL jit = off;
SET LOCAL statement_timeout = ${CATALOG_TIMEOUT_MS};
SELECT json_build_array(version, CASE WHEN version <> '${known.replace(/[^\d.]/g, '')}' THEN (${FACTS}) END)::text
FROM (SELECT ${VERSION} AS version OFFSET 0) now`

export const parseAnswer = (json: string) =>
  JSON.parse(json) as [version: string, facts: Fact[] | null]
