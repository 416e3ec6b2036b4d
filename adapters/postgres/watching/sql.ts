import { createHash } from 'node:crypto'
import type { Watched } from './tables.js'

export const quoted = (name: string) => `"${name.replaceAll('"', '""')}"`

/** A backslash means the same in an E string whatever `standard_conforming_strings` is. */
function literal(text: string): string {
  const own = `'${text.replace(/['\\]/g, '$&$&')}'`
  return text.includes('\\') ? ` E${own}` : own
}

/** A transaction that changes more rows than this in one table invalidates the whole table. */
export const MAX_ROWS = 1000
// A NOTIFY payload must be shorter than 8000 bytes.
const MAX_PAYLOAD = 7900

const hash = (...parts: unknown[]) =>
  createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 16)

/** The names of the database objects for one table's rule. */
export function namesOf({ name, on, columns }: Watched, channel: string) {
  const parts = name.split(/\.(.*)/s, 2).map(quoted)
  const own = `herdless_${hash(channel, name)}`
  return {
    table: parts.join('.'),
    trigger: own,
    routine: [...parts.slice(0, -1), own].join('.'),
    /** Passed as the trigger's argument, so that an outdated trigger can be detected. */
    version: hash(1, on, columns),
  }
}

function dollarQuoted(body: string): string {
  let tag = '$body$'
  while (body.includes(tag)) tag = `${tag.slice(0, -1)}_$`
  return `${tag}\n${body}\n${tag}`
}

/** The trigger function. It sends `{ table, rows }`, or omits `rows` to mean the whole table. */
function routineBody({ name, columns }: Watched, channel: string, counter: string): string {
  const row = (record: 'OLD' | 'NEW') => {
    const pairs = columns.map((column) => `${literal(column)}, ${record}.${quoted(column)}::text`)
    return `changed := changed || jsonb_build_object(${pairs.join(', ')});`
  }
  return `DECLARE
  seen integer := coalesce(nullif(current_setting('${counter}', true), ''), '0');
  changed jsonb := '[]';
  message jsonb := jsonb_build_object('table', ${literal(name)});
BEGIN
  IF seen > ${MAX_ROWS} THEN RETURN NULL; END IF;
  PERFORM set_config('${counter}', (seen + 1)::text, true);
  IF TG_LEVEL = 'ROW' AND seen < ${MAX_ROWS} THEN
    BEGIN
      IF TG_OP <> 'INSERT' THEN ${row('OLD')} END IF;
      IF TG_OP <> 'DELETE' THEN ${row('NEW')} END IF;
      IF octet_length(changed::text) + octet_length(message::text) < ${MAX_PAYLOAD} THEN
        message := message || jsonb_build_object('rows', changed);
      END IF;
    EXCEPTION WHEN undefined_column THEN
      NULL; -- A renamed column must not fail the write.
    END;
  END IF;
  PERFORM pg_notify(${literal(channel)}, message::text);
  RETURN NULL;
END`
}

export function installSql(watched: Watched, channel: string): string {
  const { table, trigger, routine, version } = namesOf(watched, channel)
  const events = watched.on.map((change) => change.toUpperCase()).join(' OR ')
  // Partitions inherit row triggers but not TRUNCATE triggers. Other children inherit neither.
  const family = `DECLARE
  part regclass;
BEGIN
  PERFORM ${watched.columns.map(quoted).join(', ') || '1'} FROM ${table} LIMIT 0;
  FOR part IN WITH RECURSIVE family (id) AS (
    SELECT ${literal(table)}::regclass::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
  ) SELECT id FROM family LOOP
    EXECUTE format('DROP TRIGGER IF EXISTS ${trigger}_all ON %s', part);
    EXECUTE format('CREATE TRIGGER ${trigger}_all AFTER TRUNCATE ON %s EXECUTE FUNCTION %s()', part, ${literal(routine)});
    EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER ${trigger}_all', part);
    CONTINUE WHEN part <> ${literal(table)}::regclass AND (SELECT relispartition FROM pg_class WHERE oid = part);
    EXECUTE format('DROP TRIGGER IF EXISTS ${trigger} ON %s', part);
    EXECUTE format('CREATE TRIGGER ${trigger} AFTER ${events} ON %s FOR EACH ROW EXECUTE FUNCTION %s(%L)', part, ${literal(routine)}, '${version}');
    EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER ${trigger}', part);
  END LOOP;
END`
  return `CREATE OR REPLACE FUNCTION ${routine}() RETURNS trigger LANGUAGE plpgsql AS ${dollarQuoted(routineBody(watched, channel, `herdless.${trigger}`))};
DO ${dollarQuoted(family)};
`
}

export function uninstallSql(watched: Watched, channel: string): string {
  return `DROP FUNCTION IF EXISTS ${namesOf(watched, channel).routine}() CASCADE;\n`
}

/** A query that returns a row if the trigger exists, is enabled and is up to date. */
export function checkQuery(watched: Watched, channel: string) {
  const { table, trigger, version } = namesOf(watched, channel)
  return {
    text: `SELECT FROM pg_trigger WHERE tgrelid = to_regclass($1) AND tgname = $2
      AND tgenabled <> 'D' AND strpos(pg_get_triggerdef(oid), $3) > 0`,
    values: [table, trigger, version],
  }
}

/**
 * A query for the tables that have lost their trigger. Any version of it counts, since during a
 * deploy two releases would otherwise keep replacing each other's.
 */
export function unwatchedQuery(tables: readonly Watched[], channel: string) {
  const names = tables.map((table) => namesOf(table, channel))
  return {
    text: `SELECT name FROM unnest($1::text[], $2::text[]) AS watched (name, trigger) WHERE NOT EXISTS (
      SELECT FROM pg_trigger WHERE tgrelid = to_regclass(name) AND tgname = trigger AND tgenabled <> 'D')`,
    values: [names.map(({ table }) => table), names.map(({ trigger }) => trigger)],
  }
}
