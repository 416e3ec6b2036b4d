import mysql from 'mysql2'
import { trackMysql } from '../../../dist/adapters/mysql/index.js'
import { newMysqlDatabase } from '../../../test/support/mysql.js'
import { COMMENTS, POSTS, USERS } from '../schema.js'

const TIMES = `created_at datetime(6) NOT NULL DEFAULT now(6),
    updated_at datetime(6) NOT NULL DEFAULT now(6) ON UPDATE now(6)`

const parent = (column, table) =>
  `FOREIGN KEY (${column}) REFERENCES ${table} (id) ON DELETE CASCADE`

/** MySQL stops a recursion after 1,000 steps, so this counts in two of them. */
const upTo = (last) => `(
  WITH RECURSIVE few (n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM few WHERE n < 99)
  SELECT 1 + a.n * 100 + b.n AS i FROM few a, few b WHERE a.n * 100 + b.n < ${last})`

/** The same tables and rows as on PostgreSQL, under each server's default collation. */
const SCHEMA = `
  CREATE TABLE users (
    id int AUTO_INCREMENT PRIMARY KEY,
    email varchar(255) NOT NULL UNIQUE,
    name varchar(255) NOT NULL,
    bio text,
    last_seen datetime(6),
    ${TIMES});
  CREATE TABLE posts (
    id int AUTO_INCREMENT PRIMARY KEY,
    user_id int NOT NULL,
    slug varchar(255) NOT NULL UNIQUE,
    title varchar(255) NOT NULL,
    body text NOT NULL,
    views int NOT NULL DEFAULT 0,
    ${TIMES},
    INDEX (created_at DESC, id DESC),
    ${parent('user_id', 'users')});
  CREATE TABLE comments (
    id int AUTO_INCREMENT PRIMARY KEY,
    post_id int NOT NULL,
    user_id int NOT NULL,
    body text NOT NULL,
    ${TIMES},
    ${parent('post_id', 'posts')},
    ${parent('user_id', 'users')});
  CREATE TABLE likes (
    user_id int NOT NULL,
    post_id int NOT NULL,
    PRIMARY KEY (user_id, post_id),
    ${parent('user_id', 'users')},
    ${parent('post_id', 'posts')});

  INSERT INTO users (id, email, name, bio)
    SELECT i, concat(i, '@example.com'), concat('User ', i), sha2(i, 224) FROM ${upTo(USERS)} s;
  INSERT INTO posts (id, user_id, slug, title, body, created_at)
    SELECT i, 1 + i * 37 % ${USERS}, concat('post-', i), concat('Post ', i), repeat(sha2(i, 256), 5),
      '2020-01-01' + INTERVAL i HOUR
    FROM ${upTo(POSTS)} s;
  INSERT INTO comments (id, post_id, user_id, body)
    SELECT i, 1 + i % ${POSTS}, 1 + i * 31 % 997 % ${USERS}, sha2(i, 224) FROM ${upTo(COMMENTS)} s;
  INSERT INTO likes (user_id, post_id)
    SELECT 1 + (post.i + s.i * 7) % ${USERS}, post.i FROM ${upTo(POSTS)} post, ${upTo(5)} s;
  ANALYZE TABLE users, posts, comments, likes`

const on = (server, module) => ({ server, module: `mysql/${module}`, goal: 0.85 })

// MariaDB has no lateral subqueries, which the nested queries of Kysely and Drizzle need.
export const SET_UPS = {
  'mysql2 on MySQL': on('MySQL', 'sql'),
  'Knex on MySQL': on('MySQL', 'knex'),
  'Kysely on MySQL': on('MySQL', 'kysely'),
  'Drizzle on MySQL': on('MySQL', 'drizzle'),
  'Sequelize on MySQL': on('MySQL', 'sequelize'),
  'TypeORM on MySQL': on('MySQL', 'typeorm'),
  'mysql2 on MariaDB': on('MariaDB', 'sql'),
}

/** Makes and fills the forum's database, and gives its URL. */
export async function create({ server }) {
  const database = await newMysqlDatabase({ server })
  await database.query(SCHEMA)
  return database.url
}

export const track = (cache) => trackMysql(cache, mysql)
