import type { TrackSettings } from '../options.js'
import { bareName, type Catalog } from './catalog.js'
import type { Relation } from './relation.js'

/** A name with a schema is ignored only if no other schema has a tracked table of that name. */
export function isIgnored({ ignore }: TrackSettings, { names, members }: Relation): boolean {
  return ignore.some((given) => {
    const table = bareName(given)
    if (!names.includes(table)) return false
    const isListed = (schema: string) => ignore.includes(`${schema}.${table}`)
    return (
      given === table ||
      members.every(({ name, schemas }) => name !== table || schemas.every(isListed))
    )
  })
}

/** Reports the options that do not do what they say, given what the database has. */
export function checkNames(
  settings: TrackSettings,
  catalog: Catalog,
  warn: (message: string) => void,
): void {
  for (const [name, { reads, writes }] of [...settings.functions, ...settings.triggers]) {
    for (const table of [...reads, ...writes].filter((one) => !catalog.relation(one)))
      warn(`${name} is declared to touch ${table}, and there is no such table.`)
  }
  for (const [name, { columns = [] }] of [...settings.functions, ...settings.triggers]) {
    const isOwn = (one: Relation) => one.triggers.some((t) => t.name === name || t.call === name)
    const tables = columns.length > 0 ? catalog.relations.filter(isOwn) : []
    for (const column of tables.length > 0 ? columns : [])
      if (!tables.some((table) => table.mayHave(column)))
        warn(`${name} is declared to set ${column}, and none of its tables has such a column.`)
  }
  for (const name of settings.ignore) {
    const relation = catalog.relation(bareName(name))
    if (relation && !isIgnored(settings, relation))
      warn(
        `${name} is not ignored, because it shares its tags with a table of that name in another schema.`,
      )
  }
}
