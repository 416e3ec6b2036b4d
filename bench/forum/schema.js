export const USERS = 100
export const POSTS = 200
export const COMMENTS = 1000
const LIKES_OF_A_POST = 5
export const PAGE_SIZE = 20

export const SCHEMA = `
  CREATE TABLE users (
    id serial PRIMARY KEY,
    email text NOT NULL UNIQUE,
    name text NOT NULL,
    bio text,
    last_seen timestamptz,
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now());
  CREATE TABLE posts (
    id serial PRIMARY KEY,
    user_id int NOT NULL REFERENCES users ON DELETE CASCADE,
    slug text NOT NULL UNIQUE,
    title text NOT NULL,
    body text NOT NULL,
    views int NOT NULL DEFAULT 0,
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now());
  CREATE TABLE comments (
    id serial PRIMARY KEY,
    post_id int NOT NULL REFERENCES posts ON DELETE CASCADE,
    user_id int NOT NULL REFERENCES users ON DELETE CASCADE,
    body text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now());
  CREATE TABLE likes (
    user_id int NOT NULL REFERENCES users ON DELETE CASCADE,
    post_id int NOT NULL REFERENCES posts ON DELETE CASCADE,
    PRIMARY KEY (user_id, post_id));
  CREATE INDEX ON posts (user_id);
  CREATE INDEX ON posts (created_at DESC, id DESC);
  CREATE INDEX ON comments (post_id);
  CREATE INDEX ON comments (user_id);
  CREATE INDEX ON likes (post_id);

  CREATE FUNCTION set_updated_at() RETURNS trigger LANGUAGE plpgsql AS $$
  BEGIN
    NEW.updated_at = now();
    RETURN NEW;
  END $$;
  CREATE TRIGGER set_updated_at BEFORE UPDATE ON users FOR EACH ROW EXECUTE FUNCTION set_updated_at();
  CREATE TRIGGER set_updated_at BEFORE UPDATE ON posts FOR EACH ROW EXECUTE FUNCTION set_updated_at();
  CREATE TRIGGER set_updated_at BEFORE UPDATE ON comments FOR EACH ROW EXECUTE FUNCTION set_updated_at();

  INSERT INTO users (email, name, bio)
    SELECT i || '@example.com', 'User ' || i, md5(i::text) FROM generate_series(1, ${USERS}) i;
  INSERT INTO posts (user_id, slug, title, body, created_at)
    SELECT 1 + i * 37 % ${USERS}, 'post-' || i, 'Post ' || i, repeat(md5(i::text), 10),
      timestamptz '2020-01-01' + i * interval '1 hour'
    FROM generate_series(1, ${POSTS}) i;
  INSERT INTO comments (post_id, user_id, body)
    SELECT 1 + i % ${POSTS}, 1 + i * 31 % 997 % ${USERS}, md5(i::text) FROM generate_series(1, ${COMMENTS}) i;
  INSERT INTO likes (user_id, post_id)
    SELECT 1 + (post + i * 7) % ${USERS}, post
    FROM generate_series(1, ${POSTS}) post, generate_series(1, ${LIKES_OF_A_POST}) i;
  ANALYZE`

/** True if the schema inserts this like, so that it cannot be given again. */
export const hasFirstLike = ({ user_id, post_id }) =>
  post_id <= POSTS &&
  Array.from(
    { length: LIKES_OF_A_POST },
    (_, at) => 1 + ((post_id + (at + 1) * 7) % USERS),
  ).includes(user_id)
