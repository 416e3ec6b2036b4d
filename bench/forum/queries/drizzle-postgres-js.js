import { drizzle } from 'drizzle-orm/postgres-js'
import { queriesOn, schema } from './drizzle.js'
import { trackedSql } from './postgres-js.js'

export default async (...setUp) => queriesOn(drizzle(await trackedSql(...setUp), { schema }))
