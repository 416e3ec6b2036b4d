import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { PrismaPg } from '@prisma/adapter-pg'
import { atEnd, later } from '../../../test/support/cleanup.js'
import { root, run } from '../../../test/support/process.js'
import { PAGE_SIZE } from '../schema.js'

const COMMON = `id Int @id @default(autoincrement())
  created_at DateTime @default(now()) @db.Timestamptz
  updated_at DateTime @updatedAt @db.Timestamptz`

const MODELS = `
generator client {
  provider = "prisma-client-js"
  output = "./client"
}
datasource db {
  provider = "postgresql"
}
model users {
  ${COMMON}
  email String @unique
  name String
  bio String?
  last_seen DateTime? @db.Timestamptz
  posts posts[]
  comments comments[]
}
model posts {
  ${COMMON}
  user_id Int
  slug String @unique
  title String
  body String
  views Int @default(0)
  author users @relation(fields: [user_id], references: [id], onDelete: Cascade)
  comments comments[]
  likes likes[]
}
model comments {
  ${COMMON}
  post_id Int
  user_id Int
  body String
  post posts @relation(fields: [post_id], references: [id], onDelete: Cascade)
  author users @relation(fields: [user_id], references: [id], onDelete: Cascade)
}
model likes {
  user_id Int
  post_id Int
  post posts @relation(fields: [post_id], references: [id], onDelete: Cascade)
  @@id([user_id, post_id])
}`

let generated

async function generate() {
  // The generator has to find @prisma/client from the schema's folder.
  const folder = mkdtempSync(join(root, 'tools/node_modules/.prisma-bench-'))
  atEnd(() => rmSync(folder, { recursive: true }))
  writeFileSync(join(folder, 'schema.prisma'), MODELS)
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

const author = { select: { id: true, name: true } }
const summary = { id: true, slug: true, title: true, created_at: true }
const newestFirst = [{ created_at: 'desc' }, { id: 'desc' }]

export default async function (url) {
  const PrismaClient = await (generated ??= generate())
  const db = new PrismaClient({ adapter: new PrismaPg({ connectionString: url }) })
  later(() => db.$disconnect())
  return {
    post: (slug) =>
      db.posts.findUnique({
        where: { slug },
        include: {
          author,
          comments: { include: { author }, orderBy: [{ created_at: 'asc' }, { id: 'asc' }] },
          _count: { select: { likes: true } },
        },
      }),
    profile: (id) =>
      db.users.findUnique({
        where: { id },
        select: {
          id: true,
          name: true,
          bio: true,
          created_at: true,
          posts: { select: summary, orderBy: newestFirst },
        },
      }),
    async list(page) {
      const [posts, total] = await Promise.all([
        db.posts.findMany({
          select: { ...summary, author, _count: { select: { comments: true } } },
          orderBy: newestFirst,
          take: PAGE_SIZE,
          skip: (page - 1) * PAGE_SIZE,
        }),
        db.posts.count(),
      ])
      return { posts, total }
    },
    signUp: (data) => db.users.create({ data }),
    rename: (id, name) => db.users.update({ where: { id }, data: { name } }),
    seen: (id) => db.users.update({ where: { id }, data: { last_seen: new Date() } }),
    publish: (data) => db.posts.create({ data }),
    edit: (slug, data) => db.posts.update({ where: { slug }, data }),
    view: (slug) => db.posts.update({ where: { slug }, data: { views: { increment: 1 } } }),
    deletePost: (id) => db.posts.delete({ where: { id } }),
    comment: (data) => db.comments.create({ data }),
    deleteComment: (id) => db.comments.delete({ where: { id } }),
    like: (data) => db.likes.create({ data }),
    unlike: (like) => db.likes.delete({ where: { user_id_post_id: like } }),
  }
}
