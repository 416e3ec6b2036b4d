// The same reads and writes through each ORM's own API.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import pg from 'pg'
import { atEnd, later } from './cleanup.js'
import { root, run } from './process.js'
import { newPool } from './tracked.js'

const PRISMA_SCHEMA = `
generator client {
  provider = "prisma-client-js"
  output = "./client"
}
datasource db {
  provider = "postgresql"
}
model brands {
  id Int @id
  name String?
  products products[]
}
model products {
  id Int @id @default(autoincrement())
  brand_id Int?
  price Int?
  brand brands? @relation(fields: [brand_id], references: [id], onDelete: Cascade)
}`

let generated

async function generatePrisma() {
  // The generator has to find @prisma/client from the schema's folder.
  const folder = mkdtempSync(join(root, 'tools/node_modules/.prisma-test-'))
  atEnd(() => rmSync(folder, { recursive: true }))
  writeFileSync(join(folder, 'schema.prisma'), PRISMA_SCHEMA)
  // These stop it from calling home, and from downloading an engine that only migrations need.
  const env = {
    ...process.env,
    CHECKPOINT_DISABLE: '1',
    PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
  }
  const command = join(root, 'node_modules/.bin/prisma')
  await run(command, ['generate', '--schema', 'schema.prisma', '--no-hints'], { cwd: folder, env })
  return createRequire(import.meta.url)(join(folder, 'client')).PrismaClient
}

/** Each gives `find`, `withBrand`, `list`, `update`, `insert`, `upsert`, `dropBrand` and `transaction`. */
export const ORMS = {
  async Knex(url) {
    const { default: knex } = await import('knex')
    const root = knex({ client: 'pg', connection: url, pool: { min: 0, max: 2 } })
    later(() => root.destroy())
    const on = (db) => ({
      find: (id) => db('products').where({ id }).first(),
      withBrand: (id) =>
        db('products as p').join('brands as b', 'b.id', 'p.brand_id').where('p.id', id),
      list: () => db('products'),
      update: (id, price) => db('products').where({ id }).update({ price }),
      insert: (price) => db('products').insert({ price }),
      upsert: (id, price) => db('products').insert({ id, price }).onConflict('id').merge(),
      dropBrand: (id) => db('brands').where({ id }).delete(),
      transaction: (work) => db.transaction((inner) => work(on(inner))),
    })
    return on(root)
  },

  /** With `sql`, it runs on that instance of postgres.js. */
  async Drizzle(url, sql) {
    const { eq } = await import('drizzle-orm')
    const { drizzle } = await import(`drizzle-orm/${sql ? 'postgres-js' : 'node-postgres'}`)
    const { integer, pgTable, serial, text } = await import('drizzle-orm/pg-core')
    const brands = pgTable('brands', { id: integer().primaryKey(), name: text() })
    const products = pgTable('products', {
      id: serial().primaryKey(),
      brand_id: integer(),
      price: integer(),
    })
    const on = (db) => ({
      find: (id) => db.query.products.findFirst({ where: eq(products.id, id) }),
      withBrand: (id) =>
        db
          .select()
          .from(products)
          .innerJoin(brands, eq(brands.id, products.brand_id))
          .where(eq(products.id, id)),
      list: () => db.select().from(products),
      update: (id, price) => db.update(products).set({ price }).where(eq(products.id, id)),
      insert: (price) => db.insert(products).values({ price }),
      upsert: (id, price) =>
        db
          .insert(products)
          .values({ id, price })
          .onConflictDoUpdate({ target: products.id, set: { price } }),
      dropBrand: (id) => db.delete(brands).where(eq(brands.id, id)),
      transaction: (work) => db.transaction((inner) => work(on(inner))),
    })
    return on(drizzle(sql ?? newPool(url), { schema: { products } }))
  },

  async Kysely(url) {
    const { Kysely, PostgresDialect } = await import('kysely')
    const on = (db) => ({
      find: (id) => db.selectFrom('products').selectAll().where('id', '=', id).executeTakeFirst(),
      withBrand: (id) =>
        db
          .selectFrom('products')
          .innerJoin('brands', 'brands.id', 'brand_id')
          .selectAll()
          .where('products.id', '=', id)
          .execute(),
      list: () => db.selectFrom('products').selectAll().execute(),
      update: (id, price) =>
        db.updateTable('products').set({ price }).where('id', '=', id).execute(),
      insert: (price) => db.insertInto('products').values({ price }).execute(),
      upsert: (id, price) =>
        db
          .insertInto('products')
          .values({ id, price })
          .onConflict((on) => on.column('id').doUpdateSet({ price }))
          .execute(),
      dropBrand: (id) => db.deleteFrom('brands').where('id', '=', id).execute(),
      transaction: (work) => db.transaction().execute((inner) => work(on(inner))),
    })
    return on(new Kysely({ dialect: new PostgresDialect({ pool: newPool(url) }) }))
  },

  async Sequelize(url) {
    const { DataTypes, Sequelize } = await import('sequelize')
    const db = new Sequelize(url, {
      dialectModule: pg,
      logging: false,
      pool: { max: 2 },
      define: { timestamps: false },
    })
    later(() => db.close())
    const Brand = db.define('brand', { name: DataTypes.TEXT })
    const Product = db.define('product', { price: DataTypes.INTEGER })
    Product.belongsTo(Brand, { foreignKey: 'brand_id' })
    const on = (transaction) => ({
      find: (id) => Product.findByPk(id, { transaction, raw: true }),
      withBrand: (id) => Product.findByPk(id, { include: Brand, transaction }),
      list: () => Product.findAll({ transaction }),
      update: (id, price) => Product.update({ price }, { where: { id }, transaction }),
      insert: (price) => Product.create({ price }, { transaction }),
      upsert: (id, price) => Product.upsert({ id, price }, { transaction }),
      dropBrand: (id) => Brand.destroy({ where: { id }, transaction }),
      transaction: (work) => db.transaction({ transaction }, (inner) => work(on(inner))),
    })
    return on(undefined)
  },

  async TypeORM(url) {
    const { DataSource, EntitySchema } = await import('typeorm')
    const key = { type: Number, primary: true }
    const entities = [
      new EntitySchema({ name: 'brands', columns: { id: key, name: { type: String } } }),
      new EntitySchema({
        name: 'products',
        columns: { id: { ...key, generated: true }, price: { type: Number } },
        relations: {
          brand: { type: 'many-to-one', target: 'brands', joinColumn: { name: 'brand_id' } },
        },
      }),
    ]
    const source = await new DataSource({
      type: 'postgres',
      url,
      entities,
      poolSize: 2,
    }).initialize()
    later(() => source.destroy())
    const on = (db) => ({
      find: (id) => db.findOneBy('products', { id }),
      withBrand: (id) => db.findOne('products', { where: { id }, relations: { brand: true } }),
      list: () => db.find('products'),
      update: (id, price) => db.update('products', id, { price }),
      insert: (price) => db.save('products', { price }),
      upsert: (id, price) => db.save('products', { id, price }),
      dropBrand: (id) => db.delete('brands', id),
      transaction: (work) => db.transaction((inner) => work(on(inner))),
    })
    return on(source.manager)
  },

  async Prisma(url) {
    const { PrismaPg } = await import('@prisma/adapter-pg')
    const PrismaClient = await (generated ??= generatePrisma())
    const root = new PrismaClient({ adapter: new PrismaPg({ connectionString: url, max: 2 }) })
    later(() => root.$disconnect())
    const on = (db) => ({
      find: (id) => db.products.findUnique({ where: { id } }),
      withBrand: (id) => db.products.findUnique({ where: { id }, include: { brand: true } }),
      list: () => db.products.findMany(),
      update: (id, price) => db.products.update({ where: { id }, data: { price } }),
      insert: (price) => db.products.create({ data: { price } }),
      upsert: (id, price) =>
        db.products.upsert({ where: { id }, create: { id, price }, update: { price } }),
      dropBrand: (id) => db.brands.delete({ where: { id } }),
      transaction: (work) => db.$transaction((inner) => work(on(inner))),
    })
    return on(root)
  },
}
