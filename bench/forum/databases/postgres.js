import pg from 'pg'
import { trackPostgres } from '../../../dist/adapters/postgres/index.js'
import { newDatabase } from '../../../test/support/servers.js'
import { SCHEMA } from '../schema.js'

export const SET_UPS = {
  'pg, clearing everything on each write': { module: 'sql', clears: true },
  pg: { module: 'sql', goal: 0.95 },
  'Knex on pg': { module: 'knex', goal: 0.85 },
  'Kysely on pg': { module: 'kysely', goal: 0.85 },
  'Drizzle on pg': { module: 'drizzle', goal: 0.85 },
  'Sequelize on pg': { module: 'sequelize', goal: 0.85 },
  'TypeORM on pg': { module: 'typeorm', goal: 0.85 },
  'Prisma on pg': { module: 'prisma', goal: 0.85 },
  'Prisma on pg, 8 clients': { module: 'prisma', goal: 0.85, clients: 8 },
}

/** Makes and fills the forum's database, and gives its URL. */
export async function create() {
  const database = await newDatabase()
  await database.query(SCHEMA)
  return database.url
}

export const track = (cache) => trackPostgres(cache, pg)
